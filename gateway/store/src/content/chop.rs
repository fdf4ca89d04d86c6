//! Regroups a stream of chunks into pieces of one length.

use bytes::Bytes;

use crate::buffer::Buffer;

pub(super) struct Chopper {
    piece_len: usize,
    piece: Option<Buffer>,
    filled: usize,
}

impl Chopper {
    pub fn new(piece_len: usize) -> Self {
        Self { piece_len, piece: None, filled: 0 }
    }

    /// Takes bytes off the front of `input` until a piece is full, and returns that piece.
    pub fn fill(&mut self, input: &mut &[u8]) -> Option<Bytes> {
        let room = self.piece_len - self.filled;
        let (taken, rest) = input.split_at(input.len().min(room));
        if !taken.is_empty() {
            let piece = self.piece.get_or_insert_with(|| Buffer::to_overwrite(self.piece_len));
            piece[self.filled..][..taken.len()].copy_from_slice(taken);
            self.filled += taken.len();
        }
        *input = rest;
        (taken.len() == room).then(|| self.rest())
    }

    /// Takes all of `input`, and appends the pieces that it fills.
    pub fn chop(&mut self, mut input: &[u8], pieces: &mut Vec<Bytes>) {
        pieces.extend(std::iter::from_fn(|| self.fill(&mut input)));
    }

    /// The piece so far.
    pub fn rest(&mut self) -> Bytes {
        self.piece.take().map(Bytes::from).unwrap_or_default().slice(..std::mem::take(&mut self.filled))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_piece_shows_nothing_of_the_one_before() {
        let (mut chopper, mut pieces) = (Chopper::new(300_000), Vec::new());
        chopper.chop(&vec![7; 300_000], &mut pieces);
        assert_eq!(pieces.pop().unwrap(), vec![7; 300_000]);
        chopper.chop(b"short", &mut pieces);
        assert_eq!((pieces.len(), chopper.rest(), chopper.rest()), (0, "short".into(), Bytes::new()));
    }
}
