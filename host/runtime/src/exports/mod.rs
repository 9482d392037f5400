//! The methods of [`Runtime`](crate::Runtime) that call a component, a file for each export.

mod command;
mod handler;
mod http;
mod proxy_fields;
mod request;
mod response;
mod upload;

pub use response::ResponseBody;
