//! What one-way feeds ask of a database.
