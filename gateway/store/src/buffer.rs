//! Buffers that are used again. A new one of a block's size would have to be zeroed, and often paged in.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use parking_lot::Mutex;

/// The allocator serves shorter ones well enough.
const SHORTEST_KEPT: usize = 128 << 10;
/// The most that lies idle: one upload's window.
const MOST_KEPT: usize = 8 << 20;

/// The bytes, and the buffers with the one used last at the back.
static IDLE: Mutex<(usize, VecDeque<Vec<u8>>)> = Mutex::new((0, VecDeque::new()));

pub(crate) struct Buffer(Vec<u8>);

impl Buffer {
    /// It may hold another transfer's bytes, so pass on only what has been written over them.
    pub fn to_overwrite(length: usize) -> Self {
        let used = || {
            let (bytes, buffers) = &mut *IDLE.lock();
            let buffer = buffers.remove(buffers.iter().rposition(|buffer| buffer.len() == length)?)?;
            *bytes -= length;
            Some(buffer)
        };
        Self((length >= SHORTEST_KEPT).then(used).flatten().unwrap_or_else(|| vec![0; length]))
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.len() < SHORTEST_KEPT {
            return;
        }
        let (bytes, buffers) = &mut *IDLE.lock();
        *bytes += self.len();
        buffers.push_back(std::mem::take(&mut self.0));
        while *bytes > MOST_KEPT
            && let Some(oldest) = buffers.pop_front()
        {
            *bytes -= oldest.len();
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl From<Buffer> for Bytes {
    fn from(buffer: Buffer) -> Self {
        Self::from_owner(buffer)
    }
}
