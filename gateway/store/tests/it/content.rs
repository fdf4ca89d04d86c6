use std::collections::HashSet;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::stream;
use md5::{Digest, Md5};
use strew_codec::Key;
use strew_store::Error;
use strew_store::blob::ExtentReader;
use strew_store::content::{Content, Encryption};

use crate::fixture::{Fixture, noise};

const SHARE: usize = 128 << 10;
const BLOCK: usize = 4 * SHARE;

#[tokio::test(flavor = "multi_thread")]
async fn every_size_reads_back_whole_and_in_ranges() {
    let fixture = Fixture::new().await;
    for size in [0, 1, 129, 65_536, SHARE, SHARE + 1, BLOCK, BLOCK + 1, 9 * BLOCK + 777] {
        let bytes = noise(size);
        for (is_stated, is_sealed) in [(true, false), (false, false), (true, true), (false, true)] {
            let request = fixture.request(is_stated.then_some(size), is_sealed.then_some(Encryption::Store));
            let written = fixture.write(request, &bytes).await.unwrap();
            assert_eq!(written.digests.md5, *Md5::digest(&bytes));
            for range in [0..size, size / 3..size / 2, size.saturating_sub(1)..size] {
                let read = fixture.read(written.staged.content(), range.clone(), None).await.unwrap();
                assert!(read == bytes[range.clone()], "{range:?} of {size}, sealed: {is_sealed}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn small_objects_that_arrive_together_share_blobs() {
    let fixture = Fixture::new().await;
    let objects: Vec<_> = (1..=64).map(|number| noise(number * 700)).collect();
    let writes = objects.iter().map(|bytes| fixture.write(fixture.request(Some(bytes.len()), None), bytes));
    let written = try_join_all(writes).await.unwrap();
    let blobs: HashSet<_> = written.iter().map(|written| written.staged.content().extents[0].blob).collect();
    assert!(blobs.len() < objects.len() / 2, "{} blobs", blobs.len());
    for (bytes, written) in objects.iter().zip(&written) {
        assert_eq!(written.digests.md5, *Md5::digest(bytes));
        assert!(fixture.read(written.staged.content(), 0..bytes.len(), None).await.unwrap() == *bytes);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn damage_is_an_erasure_block_by_block() {
    let (fixture, bytes) = (Fixture::new().await, noise(3 * BLOCK));
    let (operation, class) = (fixture.store.begin().unwrap(), fixture.request(None, None).class);
    let blob =
        fixture.store.write_blob(&operation, &class, SHARE as u32, &[bytes.clone().into()]).await.unwrap();
    let read = async || {
        let mut reader = ExtentReader::of_blob(&fixture.store, operation.clone(), blob.claim()).await?;
        reader.exactly(bytes.len()).await
    };
    let mut files = fixture.fragments();
    files.sort_by_key(|path| path.file_name().map(ToOwned::to_owned));
    let rot = |fragment: usize, block: usize| {
        let file = std::fs::File::options().write(true).open(&files[fragment]).unwrap();
        file.write_all_at(b"rotten bytes", (block * SHARE + SHARE / 2) as u64).unwrap();
    };
    // No fragment is whole, and each block has lost only two shares.
    (0..6).for_each(|fragment| rot(fragment, fragment / 2));
    assert!(read().await.unwrap() == bytes);
    rot(0, 1);
    assert!(matches!(read().await, Err(Error::Unreadable { block: 1, .. })));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_write_leaves_no_file() {
    let (fixture, bytes) = (Fixture::new().await, noise(4 * BLOCK));
    for stated in [100, bytes.len() - 1, bytes.len() + 1] {
        let outcome = fixture.write(fixture.request(Some(stated), None), &bytes).await;
        assert!(matches!(outcome, Err(Error::WrongLength(_))));
    }
    // Every byte came, and then the body failed, as it does when a checksum in its trailer is wrong.
    let body = stream::iter([Ok(Bytes::from(bytes.clone())), Err(Error::SlowDown)]);
    let (operation, request) = (fixture.store.begin().unwrap(), fixture.request(Some(bytes.len()), None));
    assert!(matches!(fixture.store.write(&operation, request, body).await, Err(Error::SlowDown)));

    let emptied = async {
        while !fixture.fragments().is_empty() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    assert!(
        tokio::time::timeout(Duration::from_secs(30), emptied).await.is_ok(),
        "{:?}",
        fixture.fragments()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn parts_under_a_customers_key_are_recoded_without_it_and_open_only_with_it() {
    let (fixture, key) = (Fixture::new().await, Key::random());
    let parts = [noise(200_000), noise(0), noise(65_536), noise(5)];
    let request = |part: &[u8]| fixture.request(Some(part.len()), Some(Encryption::Customer(key.clone())));
    let written = try_join_all(parts.iter().map(|part| fixture.write(request(part), part))).await.unwrap();
    let content = Content::concat(written.iter().map(|part| part.staged.content().clone())).unwrap();
    let (operation, class) = (fixture.store.begin().unwrap(), fixture.request(None, None).class);
    let recoded = fixture.store.rewrite(&operation, &content, class).await.unwrap();

    let whole = parts.concat();
    for content in [&content, recoded.content()] {
        for range in [0..whole.len(), 199_999..200_001, 200_000..whole.len() - 4] {
            assert!(fixture.read(content, range.clone(), Some(&key)).await.unwrap() == whole[range]);
        }
        for wrong in [None, Some(&Key::random())] {
            assert!(matches!(fixture.read(content, 0..1, wrong).await, Err(Error::WrongCustomerKey)));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_burst_of_recodings_finishes_within_a_small_budget() {
    let (fixture, bytes) = (Fixture::with_memory(16 << 20).await, noise(2 * BLOCK));
    let written = fixture.write(fixture.request(Some(bytes.len()), None), &bytes).await.unwrap();
    let (operation, class) = (fixture.store.begin().unwrap(), fixture.request(None, None).class);
    let recode = |_| fixture.store.rewrite(&operation, written.staged.content(), class.clone());
    for recoded in try_join_all((0..20).map(recode)).await.unwrap() {
        assert!(fixture.read(recoded.content(), 0..bytes.len(), None).await.unwrap() == bytes);
    }
}
