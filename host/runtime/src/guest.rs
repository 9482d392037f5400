use std::{sync::Arc, time::Instant};

use cubbyhole_store::{Binding, Scope};
use tokio::io::AsyncRead;
use wasmtime::component::ResourceTable;
use wasmtime_wasi::{WasiCtx, WasiCtxBuilder, WasiCtxView, WasiView, cli::AsyncStdinStream};
use wasmtime_wasi_http::{
    WasiHttpCtx, WasiHttpCtxView, WasiHttpView,
    p2::{body::HostOutgoingBody, types::HostResponseOutparam},
};

use crate::{
    CallOptions, Limit, Source,
    buckets::Buckets,
    budget::Holding,
    held_lines::HeldLines,
    limits,
    log::LogRate,
    memory::{GuestMemory, Meter},
    messages::{BodyBuffer, Messages},
    outbound::{Connections, Network},
    output::Output,
    stderr_tail::StderrTail,
    streams::Stream,
};

/// The most bytes of undelivered bodies and open connections with which an instance is kept warm.
/// They count toward its memory limit until a slow client has read them, and so into its next call.
const UNDELIVERED_BYTES: usize = 4 * limits::MIB;

/// What the host holds for one instance: the data of its wasmtime store.
///
/// An import that the embedder adds gets it from `store.data()`.
pub struct Guest {
    pub(crate) context: Context,
    pub(crate) memory: GuestMemory,
    pub(crate) table: ResourceTable,
    pub(crate) buckets: Buckets,
    pub(crate) messages: Messages,
    /// Made on first use, since many calls use no WASI at all.
    wasi: Option<WasiCtx>,
    http: WasiHttpCtx,
}

/// What all instances share.
pub(crate) struct Services {
    pub(crate) log_rate: Arc<LogRate>,
    pub(crate) network: Network,
}

/// What changes from one call to the next.
pub(crate) struct Call {
    pub(crate) scope: Scope,
    pub(crate) deadline: Instant,
    pub(crate) options: CallOptions,
    /// Takes the guest's lines, if this is a run of an atomic call.
    pub(crate) held_lines: Option<HeldLines>,
    /// Counts that run's reads and writes, which the store keeps in memory.
    pub(crate) transaction: Option<Holding>,
}

impl Call {
    /// Brings that count up to date, which is done at each tick and at the run's end.
    pub(crate) fn count_transaction(&mut self) -> Result<(), Limit> {
        let Some(holding) = &mut self.transaction else { return Ok(()) };
        Ok(holding.grow_to(self.scope.held_bytes())?)
    }
}

/// The part of a [`Guest`] that `wasi:http` borrows beside the resource table.
pub(crate) struct Context {
    pub(crate) services: Arc<Services>,
    /// The generation of the install that the instance was made for.
    pub(crate) binding: Arc<Binding>,
    pub(crate) call: Call,
    pub(crate) meter: Arc<Meter>,
    pub(crate) connections: Option<Connections>,
    /// The body of the request that wasmtime is about to pass to `send_request`.
    pub(crate) next_body: Option<Arc<BodyBuffer>>,
    /// Made on first use. A warm guest holds on to its streams, so it lasts as the instance does.
    output: Option<Output>,
}

impl Context {
    pub(crate) fn output(&mut self) -> &Output {
        self.output.get_or_insert_with(|| {
            let output = Output::new(self.call.scope.binding(), self.services.log_rate.clone());
            output.begin_call(self.call.options.clone(), self.call.held_lines.clone());
            output
        })
    }
}

impl Guest {
    /// The install that this instance is bound to. In an atomic call, what is read and written
    /// through it is part of the call's transaction.
    pub fn scope(&self) -> &Scope {
        &self.context.call.scope
    }

    pub(crate) fn new(
        services: Arc<Services>,
        binding: Arc<Binding>,
        memory: GuestMemory,
        call: Call,
    ) -> Self {
        let mut table = ResourceTable::new();
        table.set_max_capacity(limits::HANDLES);
        let mut http = WasiHttpCtx::new();
        http.set_field_size_limit(limits::FIELD_BYTES);
        let meter = memory.meter().clone();
        Self {
            memory,
            messages: Messages::new(&meter),
            context: Context {
                services,
                binding,
                call,
                meter,
                connections: None,
                next_body: None,
                output: None,
            },
            table,
            buckets: Buckets::default(),
            wasi: None,
            http,
        }
    }

    /// Readies a warm instance for another call of its install.
    pub(crate) fn begin_call(&mut self, call: Call) {
        assert_eq!(call.scope.install_id(), self.scope().install_id());
        if let Some(output) = &self.context.output {
            output.begin_call(call.options.clone(), call.held_lines.clone());
        }
        self.context.call = call;
    }

    /// Delivers unfinished lines, and lets go of the caller's sink.
    pub(crate) fn end_call(&mut self) {
        self.context.call.options = CallOptions::default();
        self.context.call.held_lines = None;
        if let Some(output) = &self.context.output {
            output.end_call();
        }
    }

    pub(crate) fn stderr_tail(&mut self) -> StderrTail {
        self.context.output.as_ref().map(Output::stderr_tail).unwrap_or_default()
    }

    /// Whether the instance may be kept warm. One that leaks memory or handles is replaced before
    /// the leak can fail a call. So is one that left an HTTP message unfinished, since the
    /// message's reader waits until the instance is dropped, and since an atomic call could go on
    /// sending it.
    pub(crate) fn is_fit_for_reuse(&mut self) -> bool {
        self.messages.count_leftovers(&mut self.table).is_ok()
            && !self.memory.is_nearly_spent()
            && self.memory.held_by_host() - self.messages.head_bytes() <= UNDELIVERED_BYTES
            && self.table.iter_mut().enumerate().all(|(count, resource)| {
                count < limits::HANDLES / 2
                    && !resource.is::<HostOutgoingBody>()
                    && !resource.is::<HostResponseOutparam>()
            })
    }

    pub(crate) fn set_command_line(
        &mut self,
        program: &str,
        args: &[String],
        stdin: impl AsyncRead + Send + Sync + 'static,
    ) {
        self.context.output().answer_on_stdout();
        let mut wasi = sandbox(&mut self.context);
        self.wasi = Some(wasi.arg(program).args(args).stdin(AsyncStdinStream::new(stdin)).build());
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.end_call();
    }
}

/// WASI with clocks, randomness and output, and no files, environment or sockets.
fn sandbox(context: &mut Context) -> WasiCtxBuilder {
    let output = context.output();
    let mut wasi = WasiCtx::builder();
    wasi.stdout(Stream::new(output.clone(), Source::Stdout))
        .stderr(Stream::new(output.clone(), Source::Stderr))
        .max_random_size(limits::RANDOM_BYTES as u64)
        .allow_tcp(false)
        .allow_udp(false)
        .allow_ip_name_lookup(false);
    wasi
}

#[doc(hidden)]
impl WasiView for Guest {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        let ctx = self.wasi.get_or_insert_with(|| sandbox(&mut self.context).build());
        WasiCtxView { ctx, table: &mut self.table }
    }
}

#[doc(hidden)]
impl WasiHttpView for Guest {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        WasiHttpCtxView { ctx: &mut self.http, table: &mut self.table, hooks: &mut self.context }
    }
}
