//! The entry macro of cubbyhole-sdk.
