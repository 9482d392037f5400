//! Random operations over so few keys that they meet often.

use cubbyhole_rules::{Action, Expiry, ListQuery, Put};
use proptest::{collection::vec, option, prelude::*, sample::select};

use super::TENANTS;
use crate::support::{hours, query};

#[derive(Debug, Clone)]
pub enum Operation {
    AdvanceHours(u64),
    Sweep,
    Call(usize, Call),
}

#[derive(Debug, Clone)]
pub enum Call {
    Get(&'static str, &'static str),
    GetMany(&'static str, Vec<&'static str>),
    /// Follows the cursors to the end.
    List(&'static str, ListQuery),
    /// Through the operation of its own, where the action has one.
    Lone(Planned),
    Transact(Vec<Planned>),
    DeletePrefix(&'static str, &'static str),
    Usage,
    SetQuota([u64; 2]),
}

/// A step, but for its etag, which differs between back ends.
#[derive(Debug, Clone)]
pub struct Planned {
    pub namespace: &'static str,
    pub key: &'static str,
    pub guard: PlannedGuard,
    pub action: Action,
}

#[derive(Debug, Clone)]
pub enum PlannedGuard {
    None,
    Absent,
    Revision(u64),
    /// The etag that the key had so many writes ago.
    Etag(usize),
}

const NAMESPACES: &[&str] = &["a", "b"];
const KEYS: &[&str] = &["a", "ab", "a%", "B", "b", "é"];
const PREFIXES: &[&str] = &["", "a", "a%", "ab", "b", "c"];
const VALUES: &[&str] =
    &["", "1", "-40", "1.5", "9223372036854775807", r#""a longer piece of text""#];
/// Each has one member at most, so a record matches a filter where their texts are equal.
const METADATA: &[&str] = &[r#"{"t":1}"#, r#"{"t":"1"}"#];

fn key() -> impl Strategy<Value = &'static str> {
    prop_oneof![60 => select(KEYS), 1 => Just("")]
}

fn expiry() -> impl Strategy<Value = Expiry> {
    prop_oneof![Just(Expiry::Never), Just(Expiry::Keep), (1..4u64).prop_map(hours), Just(hours(1))]
}

fn metadata() -> impl Strategy<Value = Option<String>> {
    option::weighted(0.35, select(METADATA).prop_map(String::from))
}

fn step() -> impl Strategy<Value = Planned> {
    let guard = prop_oneof![
        10 => Just(PlannedGuard::None),
        2 => Just(PlannedGuard::Absent),
        1 => (1..3u64).prop_map(PlannedGuard::Revision),
        2 => (0..2usize).prop_map(PlannedGuard::Etag),
    ];
    let put = (select(VALUES), metadata(), expiry())
        .prop_map(|(value, metadata, expiry)| Put::new(value).metadata(metadata).expiry(expiry));
    let action = prop_oneof![
        9 => put.prop_map(Action::Put),
        3 => (-20..100i64, expiry()).prop_map(|(delta, expiry)| Action::Increment { delta, expiry }),
        2 => Just(Action::Delete),
        1 => expiry().prop_map(Action::Expire),
        1 => Just(Action::Check),
    ];
    (select(NAMESPACES), key(), guard, action).prop_map(|(namespace, key, guard, action)| {
        let guard = match (&action, guard) {
            (Action::Check, PlannedGuard::None) => PlannedGuard::Etag(0),
            (_, guard) => guard,
        };
        Planned { namespace, key, guard, action }
    })
}

fn list() -> impl Strategy<Value = ListQuery> {
    let part = || option::weighted(0.25, select(PREFIXES).prop_map(String::from));
    let flags = proptest::prelude::any::<[bool; 3]>();
    (part(), part(), part(), metadata(), flags, 1..4u32).prop_map(
        |(prefix, start, end, filter, flags, limit)| {
            query(|q| {
                (q.prefix, q.start, q.end, q.metadata) = (prefix, start, end, filter);
                [q.reverse, q.include_values, q.include_metadata] = flags;
                q.limit = Some(limit);
            })
        },
    )
}

pub fn call() -> impl Strategy<Value = Call> {
    let namespace = || select(NAMESPACES);
    prop_oneof![
        4 => (namespace(), key()).prop_map(|(namespace, key)| Call::Get(namespace, key)),
        2 => (namespace(), vec(key(), 0..5)).prop_map(|(name, keys)| Call::GetMany(name, keys)),
        6 => (namespace(), list()).prop_map(|(namespace, query)| Call::List(namespace, query)),
        24 => step().prop_map(Call::Lone),
        12 => vec(step(), 0..5).prop_map(Call::Transact),
        1 => (namespace(), select(PREFIXES)).prop_map(|(name, at)| Call::DeletePrefix(name, at)),
        2 => Just(Call::Usage),
        1 => [2..10u64, 30..120u64].prop_map(Call::SetQuota),
    ]
}

pub fn any() -> impl Strategy<Value = Operation> {
    prop_oneof![
        100 => (0..TENANTS.len(), call()).prop_map(|(install, call)| Operation::Call(install, call)),
        4 => (1..3u64).prop_map(Operation::AdvanceHours),
        1 => Just(Operation::Sweep),
    ]
}

/// Reads all of an install's records.
pub fn read_install() -> [Call; 3] {
    let whole = query(|q| (q.include_values, q.include_metadata) = (true, true));
    [Call::Usage, Call::List("a", whole.clone()), Call::List("b", whole)]
}

/// Ends a run, so that no difference goes unread.
pub fn read_all() -> Vec<Operation> {
    let on = |install| read_install().map(|call| Operation::Call(install, call));
    (0..TENANTS.len()).flat_map(on).collect()
}
