//! `wasi:http/incoming-handler`.

mod atomic;
mod invoke;
mod proxy_fields;
mod request;
mod response;
mod streamed;
mod upload;
mod whole_body;

use std::error::Error as StdError;

use bytes::Bytes;
use cubbyhole_store::Scope;
use http::{Request, Response};
use http_body::Body;

pub use response::ResponseBody;

use crate::{CallError, CallOptions, Export, Runtime};

impl Runtime {
    /// Hands a request to the install's component, and returns once that has sent its headers.
    ///
    /// Both bodies are streamed, within the call's time limit. The guest sees the request as it
    /// is given, so take out what is not meant for it. Until the headers have come, dropping the
    /// future stops the guest; after that it runs to its end.
    ///
    /// If the manifest says `atomic`, both bodies are instead held whole, up to
    /// [`ATOMIC_BODY_BYTES`](crate::limits::ATOMIC_BODY_BYTES) each, and this returns once the
    /// guest has ended and its writes are committed. A status of 500 or more writes nothing.
    ///
    /// A request whose body breaks before the headers, or uses up the time, is the caller's fault:
    /// the error is [`Error::Invalid`](cubbyhole_rules::Error::Invalid). The response has no header
    /// or trailer that a proxy would obey, such as `X-Accel-Redirect`.
    pub async fn handle_http<B>(
        &self,
        scope: &Scope,
        request: Request<B>,
        options: CallOptions,
    ) -> Result<Response<ResponseBody>, CallError>
    where
        B: Body<Data = Bytes> + Send + 'static,
        B::Error: Into<Box<dyn StdError + Send + Sync>>,
    {
        let request = request::with_authority(request)?;
        let call = self.admit(scope, Export::Http, &options).await?;
        let mut response = if call.binding.manifest().atomic {
            // Boxed, since a plain request's future would otherwise have room for it.
            Box::pin(self.respond_atomically(scope, call, request, options)).await?
        } else {
            self.respond_streaming(scope, call, request, options).await?
        };
        proxy_fields::remove(response.headers_mut());
        Ok(response)
    }
}
