# Each target installs what it needs and the machine lacks, and nothing else.

CARGO ?= cargo
NEED := CARGO='$(CARGO)' .ci/need

.PHONY: demo test lint

demo:
	@$(NEED) cargo compiler libclang
	$(CARGO) run --locked --package tiergate -- demo

test:
	@$(NEED) cargo compiler libclang postgres
	$(CARGO) test --locked --workspace --no-fail-fast

lint:
	@$(NEED) cargo compiler libclang rustfmt clippy shellcheck
	$(CARGO) fmt --all -- --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	find . \( -name target -o -name .git \) -prune -o -name '*.sh' -exec shellcheck .ci/run .ci/need {} +
