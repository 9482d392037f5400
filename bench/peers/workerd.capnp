using Workerd = import "/workerd/workerd.capnp";

const config :Workerd.Config = (
  services = [
    (name = "main", worker = .worker),
    (name = "disk", disk = (path = "data", writable = true)),
    # Left undefined, this service would let the worker reach the public internet.
    (name = "internet", network = (allow = [])),
  ],
  # The benchmark gives the port with --socket-addr.
  sockets = [(name = "http", address = "127.0.0.1:0", http = (), service = "main")],
);

const worker :Workerd.Worker = (
  modules = [(name = "workerd.js", esModule = embed "workerd.js")],
  compatibilityDate = "2026-01-01",
  durableObjectNamespaces = [(className = "Records", uniqueKey = "records", enableSql = true)],
  durableObjectStorage = (localDisk = "disk"),
  bindings = [(name = "RECORDS", durableObjectNamespace = "Records")],
);
