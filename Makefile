SUPRABFT := target/release/suprabft
KVSTORE := $(CURDIR)/target/abci/bin/kvstore_38
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
RELEASE := suprabft-$(VERSION)-$(shell uname -m)-linux
PREFIX ?= $(HOME)/.local
BASE ?= debian:12-slim
FUZZ_SECONDS ?= 180
SOAK_RUNS ?= 30
# The end-to-end tests wait for much of their time.
export RUST_TEST_THREADS ?= 8
export PATH := $(PATH):$(HOME)/.cargo/bin

.PHONY: build demo build-tests test test-long test-all kvstore test-abci soak install dist image mutants all-mutants fuzz prepare

build: prepare
	cargo build --release --locked --bin suprabft

demo: build
	$(SUPRABFT) cluster up --detach
	$(SUPRABFT) submit "hello at $$(date)"

build-tests test test-abci soak: NEEDS := --tests
test-long: NEEDS := --long-tests
build-tests: prepare
	cargo test --release --locked --no-run

test: prepare
	cargo test --release --locked --no-fail-fast

# The tests that are marked `#[ignore]`: they are long, or need another program.
test-long: build-tests kvstore
	KVSTORE=$(KVSTORE) cargo test --release --locked --no-fail-fast --tests -- --ignored

test-all: test test-long

# An ABCI application that is not ours.
kvstore: prepare
	CARGO_PROFILE_DEV_DEBUG=false cargo install tower-abci --version 0.19.1 --example kvstore_38 \
	    --locked --debug --root target/abci

test-abci: kvstore
	KVSTORE=$(KVSTORE) cargo test --release --locked --test e2e abci:: -- --ignored

soak: prepare
	scripts/soak.sh $(SOAK_RUNS)

install: build
	install -D $(SUPRABFT) $(PREFIX)/bin/suprabft

dist: build
	rm -rf dist/$(RELEASE) && mkdir -p dist/$(RELEASE)/proto
	install -s $(SUPRABFT) dist/$(RELEASE)/
	cp -R README.md CHANGELOG.md CONTRIBUTING.md LICENSE docs deploy dist/$(RELEASE)/
	cp -R proto/suprabft algorithms/hpaxos/proto/suprabft dist/$(RELEASE)/proto/
	tar -C dist -czf dist/$(RELEASE).tar.gz $(RELEASE)

image: dist
	docker build --build-arg BASE=$(BASE) -t suprabft -f dist/$(RELEASE)/deploy/Dockerfile dist/$(RELEASE)

mutants:
	python3 scripts/mutants.py

# Needs `cargo install cargo-mutants`.
all-mutants:
	testing/mutants/all-mutants.sh

# Needs `cargo install cargo-fuzz`. The property tests write the first corpus.
fuzz: prepare
	FUZZ_CORPUS=testing/fuzz/corpus cargo test --release --locked --test decoding
	for target in messages record proof result_proof result_messages; do \
	    cargo fuzz run --fuzz-dir testing/fuzz --sanitizer none $$target -- \
	        -max_total_time=$(FUZZ_SECONDS) -rss_limit_mb=500 || exit; \
	done

prepare:
	@scripts/prerequisites.sh $(NEEDS)
	@scripts/rocksdb.sh
	@[ ! -f .cargo/config.toml ] || printf '[build]\nrustc-workspace-wrapper = "scripts/rustc.sh"\n' >>.cargo/config.toml
