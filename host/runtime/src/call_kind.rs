//! The kinds of call, each of which is an interface that a component may export.

/// A kind of call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Export {
    /// `cubbyhole:extension/handler`.
    Handler,
    /// `wasi:http/incoming-handler`.
    Http,
    /// `wasi:cli/run`.
    Command,
}

impl Export {
    /// A word for logs and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Handler => "handler",
            Self::Http => "http",
            Self::Command => "command",
        }
    }

    /// The interface at its earliest version. wasmtime also finds a later one that is compatible.
    pub(crate) fn interface(self) -> &'static str {
        match self {
            Self::Handler => "cubbyhole:extension/handler@0.1.0",
            Self::Http => "wasi:http/incoming-handler@0.2.0",
            Self::Command => "wasi:cli/run@0.2.0",
        }
    }

    pub(crate) fn function(self) -> &'static str {
        match self {
            Self::Handler | Self::Http => "handle",
            Self::Command => "run",
        }
    }
}

/// The kinds of call that a component takes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Exports {
    /// [`Runtime::call`](crate::Runtime::call).
    pub handler: bool,
    /// [`Runtime::handle_http`](crate::Runtime::handle_http).
    pub http: bool,
    /// [`Runtime::run_command`](crate::Runtime::run_command).
    pub command: bool,
}
