//! Mutated input for the decoders and parsers.
