//! The commonest write, which needs no decision about any one key.

use std::time::SystemTime;

use bytes::BytesMut;
use tokio_postgres::types::{IsNull, Json, ToSql, Type, to_sql_checked};

use super::{Action, Applied, Change, Columns, Rank, VersionRow, bigint};
use crate::content::Attachment;
use crate::{Catalog, Result, record};

/// SQL's type `plain_put`.
#[derive(Debug)]
struct PlainPut<'a>(&'a VersionRow, &'a Attachment);

impl<'a> PlainPut<'a> {
    fn key(&self) -> (i32, &'a str) {
        (self.0.bucket, &self.0.key)
    }
}

impl ToSql for PlainPut<'_> {
    fn to_sql(&self, ty: &Type, out: &mut BytesMut) -> record::Outcome<IsNull> {
        let (Self(version, content), extent) = (self, self.1.extents.first());
        let fields: [&dyn ToSql; _] = [
            &version.bucket,
            &version.key.as_bytes(),
            &bigint(version.size),
            &version.expires_at.map(SystemTime::try_from).transpose()?,
            &content.id,
            &version.etag,
            &version.class,
            &version.owner,
            &version.checksum,
            &version.details,
            &version.tags,
            &version.acl,
            &version.seal,
            &extent.map(|extent| extent.blob),
            &extent.map(|extent| bigint(extent.start)),
            &extent.map(|extent| bigint(extent.length)),
        ];
        record::write(ty, &fields, out)
    }

    fn accepts(ty: &Type) -> bool {
        ty.name() == "plain_put"
    }

    to_sql_checked!();
}

impl Change {
    /// Whether [`Catalog::put_objects`] can take it.
    pub fn is_plain_put(&self, content: &Attachment) -> bool {
        matches!(self, Self { action: Action::Put, if_match: None, if_none_match: None, upload: None, .. })
            && matches!(
                self.version,
                VersionRow {
                    modified_at: None,
                    lock_mode: None,
                    legal_hold: None,
                    parts: None,
                    properties: None,
                    ..
                }
            )
            && content.extents.len() <= 1
    }
}

impl Catalog {
    /// Does what [`Catalog::apply_changes`] would, far more cheaply, with one outcome for all. Returns `None`
    /// and writes nothing unless these are plain puts of distinct keys, in buckets without versioning or a quota.
    pub async fn put_objects(
        &self,
        changes: &[&Change],
        contents: &[&Attachment],
    ) -> Result<Option<Applied>> {
        let plain = changes.iter().zip(contents).filter(|(change, content)| change.is_plain_put(content));
        let mut puts: Vec<_> = plain.map(|(change, content)| PlainPut(&change.version, content)).collect();
        puts.sort_unstable_by_key(PlainPut::key);
        puts.dedup_by_key(|put| put.key());
        if puts.len() < changes.len() {
            return Ok(None);
        }
        let mut buckets: Vec<_> = puts.iter().map(|put| put.0.bucket).collect();
        buckets.dedup();
        let mut holds: Vec<_> = contents.iter().map(|content| &content.hold).collect();
        holds.dedup_by_key(|hold| (hold.lease, hold.tick));
        let blobs = Attachment::new_blobs(contents.iter().copied());

        let sql = "SELECT put_objects($1, $2, $3, $4)";
        let row = self.query_one(sql, &[&buckets, &puts, &Json(holds), &Json(blobs)]).await?;
        Ok(row.optional_time(0)?.map(|moment| Applied {
            rank: Some(Rank::MAX),
            is_null: true,
            is_marker: false,
            modified_at: Some(moment),
            lock_mode: None,
            retain_until: None,
        }))
    }
}
