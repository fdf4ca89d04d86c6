//! Reads a range of a file.

use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use rustix::buffer::spare_capacity;
use rustix::io::retry_on_intr;

use super::blocking;
use super::root::Root;
use crate::{ByteStream, Path, Result};

/// The most that one hop reads.
const PIECE_LEN: u64 = 2 << 20;

pub(super) async fn get(root: Arc<Root>, path: &Path, range: Range<u64>) -> Result<ByteStream> {
    // File offsets are signed.
    let range = range.start..range.end.min(i64::MAX as u64);
    let length = range.end.saturating_sub(range.start);
    if (1..=PIECE_LEN).contains(&length)
        && let Some(bytes) = root.read_cached(path, range.start, length as usize)
    {
        return Ok(stream::iter([Ok(bytes)]).boxed());
    }
    let (path, piece) = (path.clone(), buffer_for(&range));
    let (first, rest) = blocking(move || {
        let read = || Reading { file: root.open_file(&path)?, range }.next_piece(piece);
        read().map_err(|error| root.doubt_missing(&path, error))
    })
    .await?;
    let rest = stream::try_unfold(rest, |reading| async {
        let Some(reading) = reading else { return Ok(None) };
        let piece = buffer_for(&reading.range);
        blocking(|| reading.next_piece(piece)).await.map(Some)
    });
    Ok(stream::iter([Ok(first)])
        .chain(rest)
        .try_filter(|piece| std::future::ready(!piece.is_empty()))
        .boxed())
}

fn piece_len(range: &Range<u64>) -> usize {
    range.end.saturating_sub(range.start).min(PIECE_LEN) as usize
}

/// Called before a hop: the allocator would keep memory aside for each of hundreds of blocking threads.
fn buffer_for(range: &Range<u64>) -> Vec<u8> {
    Vec::with_capacity(piece_len(range))
}

/// What is left of a range of an open file.
struct Reading {
    file: OwnedFd,
    range: Range<u64>,
}

impl Reading {
    /// Reads the next piece, and closes the file if that was the last.
    fn next_piece(mut self, mut piece: Vec<u8>) -> Result<(Bytes, Option<Self>)> {
        let wanted = piece_len(&self.range);
        while piece.len() < wanted {
            let offset = self.range.start + piece.len() as u64;
            let read = retry_on_intr(|| rustix::io::pread(&self.file, spare_capacity(&mut piece), offset));
            if read.map_err(std::io::Error::from)? == 0 {
                piece.shrink_to_fit();
                return Ok((piece.into(), None));
            }
        }
        piece.truncate(wanted);
        self.range.start += wanted as u64;
        Ok((piece.into(), (!self.range.is_empty()).then_some(self)))
    }
}
