//! Pages of the catalog's lists.

use cubbyhole_store::Window;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::failure::Failure;

const PAGE_ITEMS: u32 = 1000;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Paging {
    /// The `nextCursor` of the page before.
    pub(super) cursor: Option<String>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    pub(super) limit: Option<u32>,
}

impl Paging {
    pub(super) fn window(self) -> Result<Window, Failure> {
        let mut window = Window::default();
        window.after = self.cursor;
        window.limit = self.limit.unwrap_or(window.limit);
        if !(1..=PAGE_ITEMS).contains(&window.limit) {
            let message = format!("`limit` is from 1 to {PAGE_ITEMS}, not {}", window.limit);
            return Err(Failure::invalid_field("limit", message).with("limit", PAGE_ITEMS));
        }
        Ok(window)
    }
}

/// Part of a list.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub(super) struct Page<T> {
    pub(super) items: Vec<T>,
    /// Null at the end. The page that a cursor leads to can be empty.
    #[schema(required)]
    pub(super) next_cursor: Option<String>,
}

impl<T> Page<T> {
    /// Gives a cursor whenever the window is full, since more may follow. Rows with the same cursor,
    /// such as the versions of one extension, count as one toward the limit.
    pub(super) fn of<Row: Into<T>>(
        rows: Vec<Row>,
        window: &Window,
        cursor_of: impl Fn(&Row) -> String,
    ) -> Self {
        let mut cursors: Vec<String> = rows.iter().map(cursor_of).collect();
        cursors.dedup();
        let next_cursor = if cursors.len() >= window.limit as usize { cursors.pop() } else { None };
        Self { items: rows.into_iter().map(Into::into).collect(), next_cursor }
    }

    pub(super) fn whole(items: impl IntoIterator<Item = T>) -> Self {
        Self { items: items.into_iter().collect(), next_cursor: None }
    }
}
