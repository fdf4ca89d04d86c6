//! Streams a range of a content back, decrypting where it is sealed.

use std::collections::VecDeque;
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::{Bytes, BytesMut};
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use strew_catalog::content::{Content, Seal};
use strew_codec::Key;
use strew_codec::seal::{self, CHUNK_LEN, Cipher, TAG_LEN};

use super::encryption::open_segment;
use crate::blob::ExtentReader;
use crate::{Error, Operation, Result, Store};

const PLAIN_CHUNK: u64 = CHUNK_LEN as u64;
const SEALED_CHUNK: u64 = (CHUNK_LEN + TAG_LEN) as u64;

/// Verified bytes. After an error there are no more, and the door must break its connection.
pub struct Download {
    first: VecDeque<Bytes>,
    rest: Option<BoxStream<'static, Result<Bytes>>>,
}

impl Stream for Download {
    type Item = Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        match (self.first.pop_front(), &mut self.rest) {
            (None, Some(rest)) => rest.poll_next_unpin(cx),
            (first, _) => Poll::Ready(first.map(Ok)),
        }
    }
}

impl std::fmt::Debug for Download {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Download").finish_non_exhaustive()
    }
}

impl Store {
    /// `range` lies within the content, which was looked up under `operation`. The first piece is
    /// fetched before this returns, so that most failures can still be told in a status line.
    pub async fn read(
        self: &Arc<Self>,
        operation: Operation,
        content: &Content,
        range: Range<u64>,
        customer_key: Option<&Key>,
    ) -> Result<Download> {
        let length = range.end.saturating_sub(range.start);
        let (stored, opener) = match &content.seal {
            None => (range, None),
            Some(seal) => {
                let (stored, opener) =
                    Opener::new(seal, self.wrapping_key(&seal.under, customer_key).await?, range)?;
                (stored, Some(Box::new(opener)))
            }
        };
        let reader =
            ExtentReader::open(self, operation, content.stored_extents(stored)).await?.filling_cache();
        let mut source = Box::new(Source { reader, opener, length, left: length });
        let mut first = VecDeque::from_iter(source.next().await?);
        while source.opener.is_none()
            && let Some(piece) = source.reader.next_ready()
        {
            source.left -= piece.len() as u64;
            first.push_back(piece);
        }
        let rest = (source.left > 0).then(|| {
            stream::try_unfold(source, |mut source| async {
                Ok(source.next().await?.map(|piece| (piece, source)))
            })
            .fuse()
            .boxed()
        });
        Ok(Download { first, rest })
    }
}

struct Source {
    reader: ExtentReader,
    opener: Option<Box<Opener>>,
    length: u64,
    left: u64,
}

impl Source {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.left == 0 {
            return Ok(None);
        }
        let piece = match &mut self.opener {
            Some(opener) => Box::pin(opener.next(&mut self.reader)).await?,
            None => self.reader.next().await?,
        };
        let piece = piece.ok_or(Error::ShortContent(self.length))?;
        self.left -= piece.len() as u64;
        Ok(Some(piece))
    }
}

/// Decrypts the chunks that a range touches, segment by segment.
struct Opener {
    seal: Seal,
    wrapping_key: Key,
    /// Each segment that the range touches, and what is left to read of it.
    parts: VecDeque<(usize, Range<u64>)>,
    cipher: Option<Cipher>,
}

impl Opener {
    /// Also returns the stored bytes that hold those chunks.
    fn new(seal: &Seal, wrapping_key: Key, range: Range<u64>) -> Result<(Range<u64>, Self)> {
        // Even an empty range must show the right key.
        seal.segments.first().map(|segment| open_segment(seal, segment, &wrapping_key)).transpose()?;
        let (mut parts, mut stored) = (VecDeque::new(), 0..0);
        let (mut plain_start, mut stored_start) = (0, 0);
        for (index, segment) in seal.segments.iter().enumerate() {
            let (from, to) = (range.start.max(plain_start), range.end.min(plain_start + segment.size));
            let stored_len = seal::sealed_len(segment.size);
            if from < to {
                let part = from - plain_start..to - plain_start;
                if parts.is_empty() {
                    stored.start = stored_start + part.start / PLAIN_CHUNK * SEALED_CHUNK;
                }
                stored.end = stored_start + (part.end.div_ceil(PLAIN_CHUNK) * SEALED_CHUNK).min(stored_len);
                parts.push_back((index, part));
            } else if segment.size == 0 && !parts.is_empty() && plain_start < range.end {
                // An empty segment in the middle still has its tag in the way.
                parts.push_back((index, 0..0));
            }
            plain_start += segment.size;
            stored_start += stored_len;
        }
        Ok((stored, Self { seal: seal.clone(), wrapping_key, parts, cipher: None }))
    }

    async fn next(&mut self, reader: &mut ExtentReader) -> Result<Option<Bytes>> {
        let Some((index, part)) = self.parts.front_mut() else { return Ok(None) };
        let segment = &self.seal.segments[*index];
        let cipher = match &mut self.cipher {
            Some(cipher) => cipher,
            empty => empty.insert(open_segment(&self.seal, segment, &self.wrapping_key)?),
        };
        let number = part.start / PLAIN_CHUNK;
        let chunk = number * PLAIN_CHUNK..((number + 1) * PLAIN_CHUNK).min(segment.size);
        let mut buffer = BytesMut::from(reader.exactly((chunk.end - chunk.start) as usize + TAG_LEN).await?);
        cipher.open(number, number + 1 == seal::chunks(segment.size), &mut buffer)?;
        let end = part.end.min(chunk.end);
        let piece = buffer.freeze().slice((part.start - chunk.start) as usize..(end - chunk.start) as usize);
        part.start = end;
        if part.is_empty() {
            self.parts.pop_front();
            self.cipher = None;
        }
        Ok(Some(piece))
    }
}
