//! From the `handler` export to an extension's functions.

use std::{fmt::Display, marker::PhantomData};

use crate::{
    Decode, Encode, codec::quoted, wit::bindings::exports::cubbyhole::extension::handler::Guest,
};

type Answer = Result<Vec<u8>, String>;

/// A function's name, and the closure that calls it.
pub type Function = (&'static str, fn(Vec<u8>) -> Answer);

/// A type whose functions the host can call. The [`extension`](crate::extension) macro
/// implements it.
pub trait Extension {
    #[doc(hidden)]
    const FUNCTIONS: &'static [Function];
}

/// What a component exports.
pub struct Handler<E>(PhantomData<E>);

impl<E: Extension> Guest for Handler<E> {
    fn handle(function: String, input: Vec<u8>) -> Answer {
        dispatch(E::FUNCTIONS, &function, input)
    }
}

pub(crate) fn dispatch(functions: &[Function], function: &str, input: Vec<u8>) -> Answer {
    if let Some((_, call)) = functions.iter().find(|(name, _)| *name == function) {
        return call(input);
    }
    let names: Vec<&str> = functions.iter().map(|(name, _)| *name).collect();
    Err(format!(
        "unknown function {}; this extension has `{}`",
        quoted(function),
        names.join("`, `")
    ))
}

/// Reads a function's argument. No input at all stands for `null`, or else for `{}`.
pub fn input<T: Decode>(function: &str, bytes: Vec<u8>) -> Result<T, String> {
    let is_blank = bytes.trim_ascii().is_empty();
    let decoded = T::decode(bytes);
    if is_blank {
        return decoded
            .or_else(|_| T::decode(b"null".into()))
            .or_else(|_| T::decode(b"{}".into()))
            .map_err(|cause| format!("`{function}` needs input, and got none: {cause}"));
    }
    decoded.map_err(|cause| format!("the input of `{function}` is not valid: {cause}"))
}

/// What a function returned. Rust prefers the inherent method to the trait's, which tells a
/// `Result` from a plain value whatever alias names it.
pub struct Reply<T>(pub T);

impl<T: Encode, E: Display> Reply<Result<T, E>> {
    /// The output, or the error's message.
    pub fn into_bytes(self) -> Answer {
        Reply(self.0.map_err(|error| format!("{error:#}"))?).into_bytes()
    }
}

/// The reply of a function that returns no `Result`.
pub trait Infallible {
    /// The output.
    fn into_bytes(self) -> Answer;
}

impl<T: Encode> Infallible for Reply<T> {
    fn into_bytes(self) -> Answer {
        self.0.encode().map_err(|cause| format!("the output cannot be written as JSON: {cause}"))
    }
}
