//! Turns a blob's blocks, in order, into the frames of its fragments.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use strew_codec::{CHECKSUM_LEN, Coder, FragmentDigest, ShareHasher};

use super::Coding;
use crate::Result;
use crate::buffer::Buffer;

pub(super) struct Frame {
    pub fragment: u16,
    pub share: Bytes,
    pub checksum: [u8; CHECKSUM_LEN],
}

pub(super) struct Encoder {
    coding: Coding,
    coder: Arc<Coder>,
    /// Ascending by fragment.
    wanted: Vec<(u16, ShareHasher, FragmentDigest)>,
    next_block: u64,
}

impl Encoder {
    pub fn new(coding: Coding, fragments: impl IntoIterator<Item = u16>) -> Self {
        let start = |fragment| (fragment, coding.hasher(fragment), FragmentDigest::default());
        let mut wanted: Vec<_> = fragments.into_iter().map(start).collect();
        wanted.sort_by_key(|(fragment, ..)| *fragment);
        wanted.dedup_by_key(|(fragment, ..)| *fragment);
        Self { coder: Coder::shared(coding.layout.scheme()), coding, wanted, next_block: 0 }
    }

    pub fn header(&self, fragment: u16) -> Bytes {
        Bytes::copy_from_slice(&self.coding.header(fragment).encode(self.coding.key.as_ref()))
    }

    /// The length of the next block, or 0 after the last.
    pub fn next_len(&self) -> usize {
        let range = self.coding.layout.block_range(self.next_block);
        (range.end - range.start) as usize
    }

    /// Codes the next block, which is [`Encoder::next_len`] long. Data shares are not copied.
    pub fn encode(&mut self, mut block: Bytes, mut emit: impl FnMut(Frame)) -> Result<()> {
        let (scheme, number) = (self.coding.layout.scheme(), self.next_block);
        let share_len = self.coding.layout.share_len(number);
        if block.len() != self.next_len() {
            return Err(crate::Error::WrongLength(self.coding.layout.blob_len()));
        }
        let padded_len = share_len * usize::from(scheme.data());
        if block.len() < padded_len {
            let mut padded = Vec::from(block);
            padded.resize(padded_len, 0);
            block = padded.into();
        }
        let mut parity = Bytes::new();
        if self.wanted.last().is_some_and(|(fragment, ..)| *fragment >= scheme.data()) {
            let mut buffer = Buffer::to_overwrite(share_len * usize::from(scheme.parity()));
            self.coder.encode(&block, &mut buffer)?;
            parity = buffer.into();
        }
        for (fragment, hasher, digest) in &mut self.wanted {
            let (from, position) = match fragment.checked_sub(scheme.data()) {
                Some(position) => (&parity, usize::from(position)),
                None => (&block, usize::from(*fragment)),
            };
            let share = from.slice(position * share_len..(position + 1) * share_len);
            let checksum = hasher.checksum(number, &share);
            digest.push(&checksum);
            emit(Frame { fragment: *fragment, share, checksum });
        }
        self.next_block += 1;
        Ok(())
    }

    /// The wanted fragments of a blob that is all in memory, in any number of pieces, as whole files.
    pub fn encode_files(&mut self, pieces: &[Bytes]) -> Result<Vec<Bytes>> {
        let start = |(fragment, ..): &(u16, _, _)| {
            let mut file = Vec::with_capacity(self.coding.layout.fragment_len() as usize);
            file.extend_from_slice(&self.header(*fragment));
            file
        };
        let mut files: Vec<Vec<u8>> = self.wanted.iter().map(start).collect();
        let mut pieces = VecDeque::from_iter(pieces.iter().cloned());
        while self.next_len() > 0 {
            let mut files = files.iter_mut();
            self.encode(take(&mut pieces, self.next_len()), |frame| {
                if let Some(file) = files.next() {
                    file.extend_from_slice(&frame.share);
                    file.extend_from_slice(&frame.checksum);
                }
            })?;
        }
        Ok(files.into_iter().map(Bytes::from).collect())
    }

    pub fn digests(&self) -> impl Iterator<Item = (u16, [u8; 32])> {
        self.wanted.iter().map(|(fragment, _, digest)| (*fragment, digest.finish()))
    }
}

/// The first `length` bytes, or all if they are fewer. They are copied only if they lie in several pieces.
fn take(pieces: &mut VecDeque<Bytes>, length: usize) -> Bytes {
    let mut joined = Vec::new();
    while joined.len() < length
        && let Some(piece) = pieces.front_mut()
    {
        let part = piece.split_to(piece.len().min(length - joined.len()));
        pieces.pop_front_if(|piece| piece.is_empty());
        if part.len() == length {
            return part;
        }
        joined.reserve_exact(length - joined.len());
        joined.extend_from_slice(&part);
    }
    joined.into()
}
