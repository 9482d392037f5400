/// A point in a tenant's history, as this runner has followed it.
///
/// Every commit raises the tenant's `version`. An *era* is a run of versions that are all this
/// runner's own commits, each of which it has applied to the cache. So if the database still has
/// this version, each row that was confirmed in this era is up to date, and need not be looked up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Mark {
    pub(crate) era: u64,
    pub(crate) version: i64,
}
