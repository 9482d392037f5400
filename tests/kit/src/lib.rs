//! Servers and guests for Cubbyhole's tests.
