PREFIX ?= /usr/local
TOOLS := $(shell scripts/setup --dir)

.PHONY: build install demo test race lint fuzz bench dist generate clean

build:
	CGO_ENABLED=0 go build -buildvcs=auto -trimpath -o bin/parley ./cmd/parley

install: build
	install -d "$(DESTDIR)$(PREFIX)/bin"
	install -m 755 bin/parley "$(DESTDIR)$(PREFIX)/bin/parley"

demo: build
	bin/parley demo

# The suites that run the binary cannot tell when it has changed, so no result is cached.
test:
	scripts/setup
	@scripts/test

# The race detector needs cgo, and so a C compiler.
race:
	go test -race -short -count=1 ./...

lint:
	scripts/setup lint
	go vet ./...
	"$(TOOLS)/lint/bin/golangci-lint" run --allow-parallel-runners
	scripts/lint-py-ts

# Runs each fuzz target in turn. For example: make fuzz FUZZTIME=5m
fuzz:
	scripts/fuzz $(FUZZTIME)

# For example: make bench BENCH="-rows load,latency -rounds 5"
bench: build
	scripts/setup debian python python-httpsig node
	go run ./bench -json bin/bench.json $(BENCH)

# Rewrites the generated pages of docs/, and records additions in api/.
generate:
	go test -count=1 ./api ./cmd/parley ./docs -run 'SurfaceOf|ReferenceIsCurrent|EveryCodeIsListed' -update

dist:
	rm -rf dist
	scripts/dist dist

clean:
	rm -rf bin dist
