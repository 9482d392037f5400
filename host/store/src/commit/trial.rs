//! A write that is never kept, which shows whether the database's files can grow.

use futures::{FutureExt, future::BoxFuture};
use uuid::Uuid;

use crate::db::{Conn, DbResult, params};

/// Writes a large record of no tenant, which no other transaction ever sees.
pub(crate) fn trial_write(conn: &mut Conn, bytes: usize) -> BoxFuture<'_, DbResult<()>> {
    write_and_undo(conn, bytes).boxed()
}

async fn write_and_undo(conn: &mut Conn, bytes: usize) -> DbResult<()> {
    // Random, so that Postgres cannot compress it.
    let mut ballast = vec![0_u8; bytes];
    rand::fill(&mut ballast[..]);
    let (nobody, install) = (Uuid::nil(), Uuid::new_v4());
    let insert = "INSERT INTO cubbyhole.records
                      (tenant_id, install_id, epoch, revision, created_at, updated_at, space, key, etag, value)
                  VALUES ($1, $2, 0, 0, 0, 0, '', $3, $3, $4)";
    conn.begin().await?;
    conn.execute(insert, params![nobody, install, &b"0"[..], &ballast[..]]).await?;
    if !conn.dialect().is_embedded() {
        conn.end().await;
        return Ok(());
    }
    // SQLite writes its pages at the commit, and those of a deleted row too.
    let delete = "DELETE FROM cubbyhole.records WHERE tenant_id = $1 AND install_id = $2";
    conn.execute(delete, params![nobody, install]).await?;
    conn.commit().await
}
