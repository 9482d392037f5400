//! Cubbyhole end to end: real components, processes and servers.
