//! The listener of `cubbyhole run`, for one `wasi:http` component.

use std::net::SocketAddr;

use axum::{
    extract::Request,
    response::{IntoResponse, Response},
};
use cubbyhole_rules::Caller;
use cubbyhole_runtime::Runtime;
use cubbyhole_store::Scope;

use crate::{
    Metrics, ServerError, ServerLimits,
    failure::Failure,
    http::{
        caller,
        capacity::{Capacity, file_limit},
        listener::Listener,
        middleware::{Middleware, Serve, call_options},
    },
    metrics::Door,
    public::component,
    shutdown::Shutdown,
};

/// One `wasi:http` install at the root of a port, with no token: what an author tries things on.
pub struct Preview {
    listener: Listener,
    site: Site,
}

impl Preview {
    /// Opens the port. Anyone who can reach it can use the install, as any caller that
    /// they name in `Cubbyhole-Caller`, so keep it on loopback.
    pub async fn bind(
        runtime: Runtime,
        scope: Scope,
        address: SocketAddr,
    ) -> Result<Self, ServerError> {
        let limits = ServerLimits::default();
        let capacity = Capacity::public(limits.connections, file_limit());
        let listener = Listener::bind(address, capacity, &limits)?;
        Ok(Self { listener, site: Site { runtime, scope, limits, caller: None } })
    }

    /// Sets the caller of the requests that name none.
    #[doc(hidden)]
    pub fn with_caller(mut self, caller: Option<Caller>) -> Self {
        self.site.caller = caller;
        self
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    /// Serves until `shutdown` completes, then finishes the requests in flight.
    pub async fn run(self, shutdown: impl Future<Output = ()> + Send) {
        let (runtime, drain_timeout) = (self.site.runtime.clone(), self.site.limits.drain_timeout);
        let drain = Shutdown::default();
        let work = async {
            let middleware = Middleware::new(self.site, Metrics::new());
            self.listener.serve(middleware, &drain.begun, &drain.overdue).await;
            drain.finish_guests(&runtime).await;
        };
        drain.run_until_drained(shutdown, drain_timeout, work).await;
    }
}

struct Site {
    runtime: Runtime,
    scope: Scope,
    limits: ServerLimits,
    caller: Option<Caller>,
}

impl Site {
    async fn forward(&self, request: Request) -> Result<Response, Failure> {
        let caller = caller::read(request.headers())?.or_else(|| self.caller.clone());
        let options = call_options(request.headers(), caller);
        let request = component::bounded(request, &self.limits)?;
        let answer = self.runtime.handle_http(&self.scope, request, options).await;
        component::relay(answer?)
    }
}

impl Serve for Site {
    async fn serve(&self, request: Request) -> (Door, Response) {
        (Door::Component, self.forward(request).await.into_response())
    }
}
