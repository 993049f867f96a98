// Chooses RocksDB's CRC32C code for the x86-64 processor that the program finds itself on.
//
// RocksDB makes that choice when it is compiled. So `rocksdb.sh` compiles its `util/crc32c.cc` twice
// more, for newer processors and in namespaces of their own. This file holds the portable copy, and
// replaces that copy's `Extend`.

#include <cpuid.h>

#include "util/crc32c.h"

#define Extend ExtendPortably
#include "util/crc32c.cc"
#undef Extend

namespace with_sse42::crc32c {
uint32_t Extend(uint32_t crc, const char* data, size_t size);
}

namespace with_pclmul::crc32c {
uint32_t Extend(uint32_t crc, const char* data, size_t size);
}

namespace rocksdb::crc32c {

static Function FastestExtend() {
  unsigned eax, ebx, features = 0, edx;
  __get_cpuid(1, &eax, &ebx, &features, &edx);
  if (!(features & bit_SSE4_2)) {
    return ExtendPortably;
  }
  return features & bit_PCLMUL ? with_pclmul::crc32c::Extend : with_sse42::crc32c::Extend;
}

uint32_t Extend(uint32_t crc, const char* data, size_t size) {
  static const Function fastest = FastestExtend();
  return fastest(crc, data, size);
}

}  // namespace rocksdb::crc32c
