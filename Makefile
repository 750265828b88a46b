# Each target installs what it needs and the machine lacks, and nothing else.

CARGO ?= cargo
NEED := CARGO='$(CARGO)' .ci/need
CLIENTS := tests/clients
export JDBC_JAR ?= /usr/share/java/postgresql.jar

.PHONY: demo clients test kills fuzz bench lint

demo:
	@$(NEED) cargo compiler libclang
	$(CARGO) run --locked --package tiergate -- demo

# The drivers and frameworks that the tests run.
clients:
	@$(NEED) python node java jdbc
	$(CLIENTS)/install.sh

test: clients
	@$(NEED) cargo compiler libclang postgres chromium
	$(CARGO) test --locked --workspace --no-fail-fast

# The crash test at length. SEED chooses the transfers, the victims and the pauses.
KILLS ?= 1000
SEED ?= 1
kills:
	@$(NEED) cargo compiler libclang postgres
	KILLS='$(KILLS)' SEED='$(SEED)' $(CARGO) test --locked --workspace --test e2e -- --nocapture crashes::kills

# The fuzzers at length. SEED chooses the inputs.
ROUNDS ?= 20000
fuzz:
	@$(NEED) cargo compiler libclang postgres
	FUZZ_ROUNDS='$(ROUNDS)' FUZZ_SEED='$(SEED)' $(CARGO) test --locked --workspace --test e2e -- fuzz::

# ONLY names the benchmarks to run. The default is all of them.
bench:
	@$(NEED) cargo compiler libclang postgres pgbouncer
	$(CARGO) bench --locked --package tiergate --bench bench -- $(ONLY)

lint: clients
	@$(NEED) cargo compiler libclang rustfmt clippy shellcheck
	$(CARGO) fmt --all -- --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	find . \( -name target -o -name .git -o -name .installed -o -name node_modules \) -prune \
		-o -name '*.sh' -exec shellcheck .ci/run .ci/need {} +
	cd $(CLIENTS) && .installed/python/bin/ruff check && .installed/python/bin/ruff format --check
	cd $(CLIENTS) && node_modules/.bin/eslint --max-warnings 0
	cd $(CLIENTS) && javac -Xlint:all,-path -Werror -cp '$(JDBC_JAR)' -d .installed/java *.java
