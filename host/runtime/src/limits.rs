//! The limits on a guest that are fixed. The operator's are in
//! [`RuntimeOptions`](crate::RuntimeOptions).

pub(crate) const KIB: usize = 1024;
pub(crate) const MIB: usize = 1024 * KIB;

/// Bytes in a call's input, and in a command's arguments.
pub const INPUT_BYTES: usize = 4 * MIB;
/// Bytes in a call's output, and on a command's standard output.
pub const OUTPUT_BYTES: usize = 4 * MIB;
/// Bytes in the body of an atomic HTTP request, and in that of its response.
pub const ATOMIC_BODY_BYTES: usize = 4 * MIB;
/// Bytes in a function's name.
pub const FUNCTION_BYTES: usize = cubbyhole_rules::limits::FUNCTION_NAME_BYTES;
/// Bytes that the host copies out of a guest for one imported function.
pub const ARGUMENT_BYTES: usize = 8 * MIB;
/// Bytes of stack.
pub const STACK_BYTES: usize = MIB;
/// Streams, pollables and other resources of the host that an instance holds at once.
pub const HANDLES: usize = 1024;
/// Bytes in the headers or trailers of one HTTP message that a guest makes or is answered with.
pub(crate) const FIELD_BYTES: usize = 64 * KIB;
/// Bytes in a line of the log, and in a handler's error message. The rest is cut off.
pub const LINE_BYTES: usize = 8 * KIB;
/// Bytes that a call logs and prints.
pub const LOG_BYTES: usize = MIB;
/// Bytes a second that an install adds to the operator's log. Further lines are dropped.
pub const LOG_BYTES_PER_SECOND: usize = 256 * KIB;
/// Bytes in the cause of a crash. The rest is cut off.
pub(crate) const CAUSE_BYTES: usize = KIB;
/// What a shorter line counts as, toward both limits on the log.
pub(crate) const LINE_MIN_BYTES: usize = 100;
/// Outbound connections of an instance that await a response. Further requests wait their turn.
pub const CONNECTIONS: usize = 16;
/// Outbound connections of an instance in all, with those whose responses are yet to be read.
pub(crate) const OPEN_CONNECTIONS: usize = 256;

/// Handles of every kind, those that the parts of a composed component pass each other too.
pub(crate) const COMPONENT_HANDLES: usize = 100_000;
/// Memories of a component. Each takes an instance slot.
pub(crate) const MEMORIES: u32 = 8;
/// Tables that come with an instance slot.
pub(crate) const TABLES_PER_SLOT: u32 = 4;
/// Tables of a component.
pub(crate) const TABLES: u32 = MEMORIES * TABLES_PER_SLOT;
/// Elements in a table.
pub(crate) const TABLE_ELEMENTS: usize = 100_000;
/// Core instances in a component. Python's runtime links some dozens.
pub(crate) const CORE_INSTANCES: u32 = 500;
/// Bytes in a component's own sections, each nested one counted as often as it is instantiated.
pub(crate) const WIRING_BYTES: usize = 16 * MIB;
/// Bytes in one request for random bytes, during which the guest cannot be interrupted.
pub(crate) const RANDOM_BYTES: usize = MIB;
