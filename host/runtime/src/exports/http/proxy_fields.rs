//! Response fields that a proxy or a CDN obeys.
//!
//! A proxy trusts its upstream, so a guest that could send these would read the proxy's files,
//! reach other upstreams, or purge other tenants' pages.

use http::{HeaderMap, HeaderName, HeaderValue, header::CONTENT_TYPE};

/// Whole families, so that a product's next field is covered too.
const PREFIXES: &[&str] = &[
    // Web servers, which send a file or make another request.
    "gitlab-workhorse-",
    "modpagespeed",
    "pagespeed",
    "x-accel-",
    "x-hiawatha-",
    "x-lighttpd-",
    "x-litespeed-",
    "x-lsadc-",
    "x-reproxy-",
    "x-send-file",
    "x-sendfile",
    // Caches.
    "cache-group",
    "cache-tag",
    "souin-",
    "surrogate-",
    "x-ban-",
    "x-cache-tag",
    "x-esi",
    "x-purge",
    "x-varnish",
    "xkey",
    // Gateways and meshes.
    "grip-",
    "l5d-",
    "proxy-",
    "x-envoy-",
    "x-kong-",
    // CDNs and platforms.
    "akamai-",
    "cdn-",
    "cf-",
    "cloudflare-",
    "edge-",
    "fastly-",
    "fly-",
    "netlify-",
    "vercel-",
    "x-akamai-",
    "x-amz-cf-",
    "x-appengine-",
    "x-azure-",
    "x-middleware-",
    "x-nf-",
    "x-vercel-",
];

/// `Cache-Control` for one kind of cache alone, as in RFC 9213.
const TARGETED: &str = "-cache-control";
/// A CGI gateway takes this for the status line.
const STATUS: &str = "status";
/// Fly's proxy and Pushpin take a body of these types as their instructions.
const MEDIA_TYPES: [&str; 2] = ["application/vnd.fly.replay", "application/grip-instruct"];

/// Takes them out of a response's headers or trailers.
pub(super) fn remove(fields: &mut HeaderMap) {
    let obeyed = fields.iter().filter(|(name, value)| is_obeyed(name, value));
    for name in obeyed.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
        fields.remove(name);
    }
}

fn is_obeyed(name: &HeaderName, value: &HeaderValue) -> bool {
    if name == CONTENT_TYPE {
        let value = value.as_bytes().trim_ascii_start();
        return MEDIA_TYPES.iter().any(|media_type| {
            let start = value.get(..media_type.len());
            start.is_some_and(|start| start.eq_ignore_ascii_case(media_type.as_bytes()))
        });
    }
    match name.as_str() {
        // Some gateways read an underscore as a dash.
        name if name.contains('_') => is_listed(&name.replace('_', "-")),
        name => is_listed(name),
    }
}

fn is_listed(name: &str) -> bool {
    name == STATUS
        || name.ends_with(TARGETED)
        || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}
