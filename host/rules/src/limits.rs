//! Every limit on what an install stores or asks for.

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// Characters in a key.
pub const KEY_CHARS: usize = 255;
/// Bytes in a value, a setting, a secret or an object.
pub const VALUE_BYTES: usize = 64 * KIB;
/// Bytes in a record's metadata, and in a metadata filter.
pub const METADATA_BYTES: usize = 4 * KIB;
/// Seconds in a TTL.
pub const TTL_SECONDS: u64 = i32::MAX as u64;
/// Levels of nesting in a value that a schema checks.
pub const JSON_DEPTH: usize = 127;
/// Keys in one get-many.
pub const GET_MANY_KEYS: usize = 100;
/// Steps in a transaction.
pub const TRANSACTION_STEPS: usize = 100;
/// Bytes of keys, values and metadata in a transaction.
pub const TRANSACTION_BYTES: usize = MIB;
/// Rows that an atomic call reads. A key that is absent counts too.
pub const CALL_ROWS_READ: usize = 10_000;
/// Bytes of keys, values and metadata that an atomic call reads.
pub const CALL_BYTES_READ: usize = 16 * MIB;
/// Keys that an atomic call writes or deletes.
pub const CALL_KEYS_WRITTEN: usize = 1000;
/// Bytes of keys, values and metadata that an atomic call writes.
pub const CALL_BYTES_WRITTEN: usize = 4 * MIB;
/// Bytes in the answer of a call that has an idempotency key.
pub const STORED_ANSWER_BYTES: usize = 64 * KIB;
/// Seconds for which that answer is kept.
pub const STORED_ANSWER_SECONDS: u64 = 24 * 60 * 60;
/// Bytes in a caller.
pub const CALLER_BYTES: usize = 4 * KIB;
/// Waiting jobs of an install.
pub const JOBS: usize = 100_000;
/// Bytes in a job's input.
pub const JOB_INPUT_BYTES: usize = 64 * KIB;
/// Days ahead that a job can be due, which is a leap year.
pub const JOB_DAYS_AHEAD: u64 = 366;
/// Attempts of a job that does not say how many it gets.
pub const JOB_DEFAULT_ATTEMPTS: u32 = 10;
/// Attempts of a job.
pub const JOB_ATTEMPTS: u32 = 100;
/// Bytes in a job's last error. The rest is cut off.
pub const JOB_ERROR_BYTES: usize = KIB;
/// Seconds for which a failed job is kept.
pub const FAILED_JOB_SECONDS: u64 = 7 * 24 * 60 * 60;
/// Jobs of an install that run at once, on all runners together, unless the operator sets another number.
pub const JOB_DEFAULT_CONCURRENCY: u32 = 8;
/// The highest that the operator can set that.
pub const JOB_CONCURRENCY: u32 = 1000;
/// Items in a page whose query gives no limit.
pub const PAGE_DEFAULT_ITEMS: u32 = 25;
/// Items in a page.
pub const PAGE_ITEMS: u32 = 1000;
/// Bytes in a page.
pub const PAGE_BYTES: usize = 4 * MIB;
/// Records that a filtered page looks at.
pub(crate) const PAGE_SCAN_ROWS: usize = 10_000;
/// Namespaces of an install.
pub const NAMESPACES: usize = 32;
/// Object types of an install.
pub const OBJECT_TYPES: usize = 32;
/// Indexed fields of an object type.
pub const OBJECT_INDEXES: usize = 8;
/// Bytes in a string that is indexed.
pub const INDEXED_STRING_BYTES: usize = KIB;
/// Settings of an install.
pub const SETTINGS: usize = 128;
/// Secrets of an install.
pub const SECRETS: usize = 1000;
/// Functions that a manifest declares.
pub const FUNCTIONS: usize = 256;
/// Bytes in a function's name.
pub const FUNCTION_NAME_BYTES: usize = 256;
/// Hosts that a manifest allows.
pub const ALLOWED_HOSTS: usize = 64;
/// Bytes in a manifest, with its schemas.
pub const MANIFEST_BYTES: usize = MIB;
/// Steps to check one value against its schema, or to compile all schemas of a manifest.
pub(crate) const SCHEMA_STEPS: u64 = 1_000_000_000;
/// Steps to check the result of an increment.
pub(crate) const COUNTER_SCHEMA_STEPS: u64 = 30_000;
/// Subschemas that a check is inside at once.
pub(crate) const SCHEMA_DEPTH: usize = 800;
/// Regular expressions in all schemas of a manifest.
pub(crate) const SCHEMA_PATTERNS: usize = 200;
/// Bytes that a pattern compiles to, beyond what its plain text takes.
pub(crate) const PATTERN_BYTES: usize = MIB;
/// Look-aheads and look-behinds in a pattern.
pub(crate) const PATTERN_LOOK_AROUNDS: usize = 32;
/// An install's quota of keys, unless the operator sets another.
pub const INSTALL_KEYS: u64 = 1_000_000;
/// An install's quota of bytes, unless the operator sets another.
pub const INSTALL_BYTES: u64 = 1024 * MIB as u64;
/// A tenant's quota of keys, unless the operator sets another.
pub const TENANT_KEYS: u64 = 10 * INSTALL_KEYS;
/// A tenant's quota of bytes, unless the operator sets another.
pub const TENANT_BYTES: u64 = 10 * INSTALL_BYTES;
