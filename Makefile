.PHONY: build test interop lint clean

build: node_modules/.package-lock.json
	npm run --silent build

node_modules/.package-lock.json: package-lock.json
	npm ci --no-audit --no-fund

test: build
	npx tap

# Tests that need system programs; .ci/run lists the Debian packages.
interop: build
	npx tap test/interop/*.interop.js

lint: build
	npm run --silent lint

clean:
	rm -rf dist .tap
