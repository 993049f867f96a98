/* Asks of a libclang what bindgen will: to load, and to parse the headers that RocksDB's C
 * interface includes. The one argument is the library. Exits with 0 if it can. */

#include <dlfcn.h>
#include <stddef.h>
#include <string.h>

/* libclang's CXUnsavedFile. Its own headers are not needed for a build, so may be absent. */
struct unsaved_file {
    const char *name;
    const char *text;
    unsigned long length;
};

static const char HEADER[] = "#include <stdbool.h>\n#include <stddef.h>\n#include <stdint.h>\n";

int main(int argc, char **argv) {
    void *library = argc == 2 ? dlopen(argv[1], RTLD_LAZY) : NULL;
    if (library == NULL) {
        return 1;
    }
    void *(*create_index)(int, int) = dlsym(library, "clang_createIndex");
    void *(*parse)(void *, const char *, const char **, int, struct unsaved_file *, unsigned,
                   unsigned) = dlsym(library, "clang_parseTranslationUnit");
    unsigned (*count_diagnostics)(void *) = dlsym(library, "clang_getNumDiagnostics");
    if (create_index == NULL || parse == NULL || count_diagnostics == NULL) {
        return 1;
    }

    struct unsaved_file header = {"probe.h", HEADER, strlen(HEADER)};
    void *unit = parse(create_index(0, 0), header.name, NULL, 0, &header, 1, 0);
    return unit == NULL || count_diagnostics(unit) > 0;
}
