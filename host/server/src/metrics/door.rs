//! The label `door` of the metrics of HTTP requests.

/// The part of the API that answered. As a label of metrics, it stays bounded where paths do not.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Door {
    Runner,
    Storage,
    Call,
    Component,
    Operator,
    Other,
}

impl Door {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Runner => "runner",
            Self::Storage => "storage",
            Self::Call => "call",
            Self::Component => "component",
            Self::Operator => "operator",
            Self::Other => "other",
        }
    }
}
