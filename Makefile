# Each target installs what it needs and the machine lacks, and nothing else.

CARGO ?= cargo
NEED := CARGO='$(CARGO)' .ci/need

.PHONY: demo test kills bench lint

demo:
	@$(NEED) cargo compiler libclang
	$(CARGO) run --locked --package tiergate -- demo

test:
	@$(NEED) cargo compiler libclang postgres
	$(CARGO) test --locked --workspace --no-fail-fast

# The crash test at length. SEED chooses the transfers, the victims and the pauses.
KILLS ?= 1000
SEED ?= 1
kills:
	@$(NEED) cargo compiler libclang postgres
	KILLS='$(KILLS)' SEED='$(SEED)' $(CARGO) test --locked --workspace --test e2e -- --nocapture crashes::kills

# ONLY names the benchmarks to run. The default is all of them.
bench:
	@$(NEED) cargo compiler libclang postgres
	$(CARGO) bench --locked --package tiergate --bench bench -- $(ONLY)

lint:
	@$(NEED) cargo compiler libclang rustfmt clippy shellcheck
	$(CARGO) fmt --all -- --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	find . \( -name target -o -name .git \) -prune -o -name '*.sh' -exec shellcheck .ci/run .ci/need {} +
