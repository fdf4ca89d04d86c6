//! Sharing the lanes of the vector unit among streams.

use std::sync::LazyLock;

use super::rounds::{Block, State};
use super::{Md5, scalar};

const MAX_LANES: usize = 16;

/// A stream that has whole blocks left.
#[derive(Clone, Copy, Default)]
struct Lane<'a> {
    stream: usize,
    state: State,
    blocks: &'a [Block],
}

/// How many streams [`update_many`] hashes at once on this processor.
pub fn lanes() -> usize {
    static LANES: LazyLock<usize> = LazyLock::new(|| {
        #[cfg(target_arch = "x86_64")]
        for (width, supported) in
            [(16, is_x86_feature_detected!("avx512f")), (8, is_x86_feature_detected!("avx2"))]
        {
            if supported && crate::kernel::active().starts_with("avx") && agrees_with_scalar(width) {
                return width;
            }
        }
        2
    });
    *LANES
}

/// Does [`Md5::update`] for each of any number of streams, [`lanes`] of them at a time.
///
/// The inputs may differ in length: a lane that runs out takes the next stream. It does not allocate.
pub fn update_many(streams: &mut [(&mut Md5, &[u8])]) {
    let width = lanes();
    let mut lanes = [Lane::default(); MAX_LANES];
    let (mut busy, mut next) = (0, 0);
    loop {
        while busy < width
            && let Some((md5, input)) = streams.get_mut(next)
        {
            let blocks = md5.take_ragged_ends(input);
            if !blocks.is_empty() {
                lanes[busy] = Lane { stream: next, state: md5.state, blocks };
                busy += 1;
            }
            next += 1;
        }
        if busy == 0 {
            return;
        }
        // SAFETY: `lanes()` found this width.
        unsafe { advance(width, &mut lanes[..busy]) };
        for at in (0..busy).rev() {
            if lanes[at].blocks.is_empty() {
                streams[lanes[at].stream].0.state = lanes[at].state;
                busy -= 1;
                lanes[at] = lanes[busy];
            }
        }
    }
}

/// Hashes until one of the lanes runs out. AVX-512 has the shorter round even when most of its lanes are idle.
///
/// # Safety
///
/// A width of 8 needs AVX2, and one of 16 needs AVX-512.
unsafe fn advance(width: usize, lanes: &mut [Lane]) {
    // SAFETY: passed on from the caller.
    unsafe {
        match (width, lanes.len()) {
            (_, 1) => advance_with(scalar::compress::<1>, lanes),
            #[cfg(target_arch = "x86_64")]
            (8, 3..) => advance_with(super::x86::compress_avx2, lanes),
            #[cfg(target_arch = "x86_64")]
            (16, 3..) => advance_with(super::x86::compress_avx512, lanes),
            _ => advance_with(scalar::compress::<2>, lanes),
        }
    }
}

unsafe fn advance_with<const WIDTH: usize>(
    compress: unsafe fn(&mut [State; WIDTH], [&[Block]; WIDTH]),
    lanes: &mut [Lane],
) {
    let count = lanes.iter().map(|lane| lane.blocks.len()).min().unwrap_or(0);
    // Idle lanes repeat the first.
    let filled: [Lane; WIDTH] = std::array::from_fn(|at| *lanes.get(at).unwrap_or(&lanes[0]));
    let mut states = filled.map(|lane| lane.state);
    // SAFETY: the caller has the instruction set.
    unsafe { compress(&mut states, filled.map(|lane| &lane.blocks[..count])) };
    for (lane, state) in lanes.iter_mut().zip(states) {
        lane.state = state;
        lane.blocks = &lane.blocks[count..];
    }
}

/// Tries the lanes on this very machine before ETags depend on them. Call it only for a supported width.
#[cfg(target_arch = "x86_64")]
fn agrees_with_scalar(width: usize) -> bool {
    let blocks: [Block; MAX_LANES + 1] =
        std::array::from_fn(|block| std::array::from_fn(|at| (block * 67 + at) as u8));
    let fresh = |stream: usize| Lane { stream, state: [stream as u32; 4], blocks: &blocks[stream..][..2] };
    let mut lanes: Vec<Lane> = (0..width).map(fresh).collect();
    // SAFETY: the caller has detected the instruction set for this width.
    unsafe { advance(width, &mut lanes) };
    lanes.iter().all(|lane| {
        let Lane { state, blocks, .. } = fresh(lane.stream);
        let mut expected = [state];
        scalar::compress(&mut expected, [blocks]);
        expected == [lane.state]
    })
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    /// A machine with AVX-512 would not otherwise run this code.
    #[test]
    fn eight_lanes_agree_with_scalar_where_they_can_run() {
        let has_avx2 = is_x86_feature_detected!("avx2");
        assert!(super::agrees_with_scalar(if has_avx2 { 8 } else { 2 }));
    }
}
