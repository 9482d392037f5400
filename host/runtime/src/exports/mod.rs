//! The methods of [`Runtime`](crate::Runtime) that call a component, a module for each export.

mod command;
mod handler;
mod http;

pub use self::http::ResponseBody;
