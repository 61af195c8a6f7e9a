.PHONY: build demo test test-long interop lint surface clean

build: node_modules/.package-lock.json
	npm run --silent build

node_modules/.package-lock.json: package-lock.json
	npm ci --no-audit --no-fund

# Loads node_modules, or another directory as in: make demo FROM=/usr/share/doc
demo: build
	node scripts/demo.js $(if $(FROM),"$(FROM)")

test: build
	node test/run.js

# The random, exhaustive and large tests at their full size.
test-long: build
	node test/run.js long

# Tests that need system programs; .ci/run lists the Debian packages, and scripts/install-programs.sh the rest.
interop: build
	node test/run.js interop

lint: build
	npm run --silent lint

# Records a deliberate change to types, commands, flags, JSON fields or error codes.
surface: build
	node scripts/surface/write.js

.PHONY: soak endurance

# Crash states on the simulated disk, as in: make soak STATES=1000000 SEED=7
STATES = 100000
soak: build
	node scripts/soak.js $(STATES) $(SEED)

# Real processes, killed at random, as in: make endurance MINUTES=30
MINUTES = 30
endurance: build
	node scripts/endurance.js $(MINUTES)

clean:
	rm -rf dist .tap

# Benchmarks print Markdown. Pass flags as in: make bench ARGS='--rows fill --runs 1'
.PHONY: bench bench-calls bench-keys bench-cleaning bench-scale bench-memcached

scripts/bench/node_modules/.package-lock.json: scripts/bench/package-lock.json
	cd scripts/bench && npm ci --no-audit --no-fund

bench: build scripts/bench/node_modules/.package-lock.json
	node scripts/bench/peers.js $(ARGS)
	$(if $(ARGS),,node scripts/bench/single-calls.js)

bench-calls: build scripts/bench/node_modules/.package-lock.json
	node scripts/bench/single-calls.js $(ARGS)

bench-keys: build scripts/bench/node_modules/.package-lock.json
	node scripts/bench/keys.js $(ARGS)

bench-cleaning: build
	node scripts/bench/cleaning.js $(ARGS)

bench-scale: build
	node scripts/bench/scale.js $(ARGS)

bench-memcached: build
	node scripts/bench/memcached.js $(ARGS)

.PHONY: bench-nbd bench-streams bench-replication

bench-nbd: build
	node scripts/bench/nbd.js $(ARGS)

bench-replication: build scripts/bench/node_modules/.package-lock.json
	node scripts/bench/replication.js $(ARGS)

bench-streams: build
	node scripts/bench/streams.js $(ARGS)
