//! Standbys, and several active proxies.
