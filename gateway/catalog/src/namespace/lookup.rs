//! The one query behind every request: a bucket, and perhaps a version and its extents.

use tokio_postgres::types::Json;

use super::{BucketRow, Columns, Rank, VersionRow, malformed};
use crate::blobs::Manifest;
use crate::content::Extent;
use crate::{Catalog, Result};

/// The manifest is that of the first extent's blob.
pub(super) const LOOK_UP: &str = "
    SELECT ask.position,
        CASE WHEN b.revision IS DISTINCT FROM ask.revision THEN bucket_settings(b.id) END,
        CASE WHEN ask.extents THEN ARRAY(
            SELECT (blob, start, length)::extent FROM extents e WHERE e.content = v.content ORDER BY e.position) END,
        CASE WHEN $6 AND ask.extents THEN first_manifest(v.content) END,
        v.*
    FROM unnest($1::text[], $2::bigint[], $3::bytea[], $4::bigint[], $5::boolean[])
            WITH ORDINALITY AS ask (name, revision, key, rank, extents, position)
        JOIN LATERAL (SELECT id, revision FROM buckets WHERE name = ask.name LIMIT 1) b ON true
        LEFT JOIN LATERAL find_version(b.id, ask.key, ask.rank) v ON true";

#[derive(Debug, Clone, Copy)]
pub struct Lookup<'a> {
    pub bucket: &'a str,
    /// The revision of the settings that the caller has.
    pub known_revision: Option<i64>,
    pub key: Option<&'a str>,
    /// `None` for the latest version.
    pub rank: Option<Rank>,
    pub with_extents: bool,
}

#[derive(Debug)]
pub struct LookupRow {
    /// `None` if the known revision is the current one.
    pub bucket: Option<BucketRow>,
    pub version: Option<VersionRow>,
    pub extents: Vec<Extent>,
    /// Of the first extent's blob, if manifests were asked for.
    pub manifest: Option<Manifest>,
}

impl Catalog {
    /// Answers all the lookups from one snapshot, in order; `None` where there is no such bucket.
    pub async fn look_up(
        &self,
        lookups: &[Lookup<'_>],
        with_manifests: bool,
    ) -> Result<Vec<Option<LookupRow>>> {
        let names: Vec<_> = lookups.iter().map(|lookup| lookup.bucket).collect();
        let known: Vec<_> = lookups.iter().map(|lookup| lookup.known_revision).collect();
        let keys: Vec<_> = lookups.iter().map(|lookup| lookup.key.map(str::as_bytes)).collect();
        let ranks: Vec<_> = lookups.iter().map(|lookup| lookup.rank).collect();
        let extents: Vec<_> = lookups.iter().map(|lookup| lookup.with_extents).collect();
        let mut answers: Vec<_> = lookups.iter().map(|_| None).collect();
        for row in
            self.query_by_index(LOOK_UP, &[&names, &known, &keys, &ranks, &extents, &with_manifests]).await?
        {
            let answer = answers.get_mut(row.count(0)? as usize - 1).ok_or_else(|| malformed("lookup"))?;
            let found: Option<Rank> = row.try_get(4)?;
            *answer = Some(LookupRow {
                bucket: row.try_get::<_, Option<Json<_>>>(1)?.map(|json| json.0),
                extents: row.extents(2)?,
                manifest: row.try_get::<_, Option<Json<_>>>(3)?.map(|json| json.0),
                version: found.map(|_| VersionRow::read(&row, 4)).transpose()?,
            });
        }
        Ok(answers)
    }
}
