//! A run of one blob's blocks on its way in: which shares are here, and what they decode to.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use strew_codec::{Coder, Layout};

use crate::Result;

/// Short shares are joined if they are more than the door sends in one call.
const SHORT_SHARE: u32 = 16 << 10;
const MOST_PIECES: u64 = 12;

pub(super) struct Span {
    layout: Layout,
    /// The bytes of the blob that are wanted.
    bytes: Range<u64>,
    /// For each block, the verified shares, ascending by fragment.
    shares: Vec<Vec<(u16, Bytes)>>,
}

impl Span {
    /// `bytes` is not empty, and lies within the blob.
    pub fn new(layout: Layout, bytes: Range<u64>) -> Self {
        let mut span = Self { layout, bytes, shares: Vec::new() };
        span.shares = span.blocks().map(|_| Vec::new()).collect();
        span
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    pub fn blocks(&self) -> Range<u64> {
        self.bytes.start / self.layout.block_len()..self.bytes.end.div_ceil(self.layout.block_len())
    }

    /// The wanted bytes of a block, from its start.
    fn within(&self, block: u64) -> Range<usize> {
        let Range { start, end } = self.layout.block_range(block);
        (self.bytes.start.max(start) - start) as usize..(self.bytes.end.min(end) - start) as usize
    }

    /// The data shares that hold a block's wanted bytes.
    pub fn wanted(&self, block: u64) -> Range<u16> {
        let (within, share_len) = (self.within(block), self.layout.share_len(block));
        (within.start / share_len) as u16..within.end.div_ceil(share_len) as u16
    }

    fn position(&self, block: u64) -> usize {
        (block - self.blocks().start) as usize
    }

    pub fn fragments(&self, block: u64) -> impl ExactSizeIterator<Item = u16> {
        self.shares[self.position(block)].iter().map(|(fragment, _)| *fragment)
    }

    pub fn add(&mut self, block: u64, fragment: u16, share: Bytes) {
        let position = self.position(block);
        let shares = &mut self.shares[position];
        if let Err(at) = shares.binary_search_by_key(&fragment, |(fragment, _)| *fragment) {
            shares.insert(at, (fragment, share));
        }
    }

    pub fn has_enough(&self, block: u64) -> bool {
        let wanted = self.wanted(block);
        self.fragments(block).len() >= self.layout.scheme().data().into()
            || self.fragments(block).filter(|fragment| wanted.contains(fragment)).count() == wanted.len()
    }

    pub fn is_complete(&self) -> bool {
        self.blocks().all(|block| self.has_enough(block))
    }

    /// Appends the wanted bytes of a complete span to `out`.
    pub fn assemble(mut self, out: &mut VecDeque<Bytes>) -> Result<()> {
        let (length, share_len) = (self.bytes.end - self.bytes.start, self.layout.full_share_len());
        let mut joined = (share_len <= SHORT_SHARE && length > MOST_PIECES * u64::from(share_len))
            .then(|| Vec::with_capacity(length as usize));
        for block in self.blocks() {
            self.decode(block)?;
            let (within, share_len, wanted) =
                (self.within(block), self.layout.share_len(block), self.wanted(block));
            let shares = &self.shares[self.position(block)];
            for (fragment, share) in shares.iter().filter(|(fragment, _)| wanted.contains(fragment)) {
                let start = usize::from(*fragment) * share_len;
                let part = within.start.saturating_sub(start)..(within.end - start).min(share_len);
                match &mut joined {
                    Some(joined) => joined.extend_from_slice(&share[part]),
                    None => out.push_back(share.slice(part)),
                }
            }
        }
        out.extend(joined.map(Bytes::from));
        Ok(())
    }

    /// Adds the wanted shares that were not fetched.
    fn decode(&mut self, block: u64) -> Result<()> {
        let shares = &self.shares[self.position(block)];
        let is_absent = |fragment: &u16| shares.binary_search_by_key(fragment, |(held, _)| *held).is_err();
        let absent: Vec<u16> = self.wanted(block).filter(is_absent).collect();
        if absent.is_empty() {
            return Ok(());
        }
        let (scheme, share_len) = (self.layout.scheme(), self.layout.share_len(block));
        let (have, inputs): (Vec<u16>, Vec<&Bytes>) =
            shares.iter().take(scheme.data().into()).map(|(fragment, share)| (*fragment, share)).unzip();
        let mut decoded = vec![0; absent.len() * share_len];
        Coder::shared(scheme).recovery(&have, &absent)?.apply(&inputs, &mut decoded)?;
        let mut decoded = Bytes::from(decoded);
        for fragment in absent {
            self.add(block, fragment, decoded.split_to(share_len));
        }
        Ok(())
    }
}
