//! Takes a body in: hashing, sealing, coding and the n writes overlap, under back-pressure.

mod sink;

use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use strew_catalog::content::Content;
use strew_codec::md5::Md5;
use strew_codec::seal::sealed_len;

use self::sink::Sink;
use super::chop::Chopper;
use super::digest::Checksummers;
use super::encryption::Sealer;
use super::pack::{Member, SMALL_OBJECT};
use super::{Algorithm, Digests, Encryption, Staged};
use crate::blob::ExtentReader;
use crate::budget::Reservation;
use crate::placement::Class;
use crate::{Error, Operation, Result, Store};

#[derive(Debug, Clone)]
pub struct WriteRequest {
    pub class: Arc<Class>,
    /// If given, a body of another length is refused.
    pub length: Option<u64>,
    /// A sealed class encrypts even without this.
    pub encryption: Option<Encryption>,
    /// To compute besides MD5.
    pub checksums: Vec<Algorithm>,
}

#[derive(Debug)]
pub struct Written {
    pub staged: Staged,
    pub digests: Digests,
}

/// One write, before it has chosen its way.
struct Upload<'a> {
    store: &'a Arc<Store>,
    operation: &'a Operation,
    class: Arc<Class>,
    sealer: Option<Box<Sealer>>,
    checksums: Checksummers,
}

impl Store {
    /// Reads `body` to its end and makes it durable. An error, the body's own included, leaves nothing behind.
    pub async fn write<E: From<Error>>(
        self: &Arc<Self>,
        operation: &Operation,
        request: WriteRequest,
        body: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<Written, E> {
        let WriteRequest { class, length, encryption, checksums } = request;
        let sealer = match encryption.or(class.sealed.then_some(Encryption::Store)) {
            Some(encryption) => Some(Box::new(Box::pin(Sealer::new(self, &encryption)).await?)),
            None => None,
        };
        let upload =
            Upload { store: self, operation, class, sealer, checksums: Checksummers::new(&checksums) };
        let mut body = pin!(body);
        if length.is_some_and(|length| length > SMALL_OBJECT) {
            return Box::pin(upload.stream(length, body)).await;
        }

        let most = length.unwrap_or(SMALL_OBJECT) as usize;
        let reserved = self.reserve_for_pack(most as u64).await?;
        let mut start = Vec::with_capacity(length.map_or(0, |_| most));
        while let Some(chunk) = body.next().await.transpose()? {
            if start.len() + chunk.len() > most {
                if let Some(length) = length {
                    return Err(Error::WrongLength(length).into());
                }
                drop(reserved);
                let taken = stream::iter([start.into(), chunk]).map(Ok);
                return Box::pin(upload.stream(None, pin!(taken.chain(body)))).await;
            }
            start.extend_from_slice(&chunk);
        }
        match length {
            Some(length) if length != start.len() as u64 => Err(Error::WrongLength(length).into()),
            _ => Ok(upload.pack(start.into(), reserved).await?),
        }
    }

    /// The object, its sealed form, and its part of the fragments.
    async fn reserve_for_pack(&self, length: u64) -> Result<Reservation> {
        self.budget.reserve(4 * length + 4096).await
    }

    /// The same content in new blobs of `class`. Needs no object's key: sealed bytes move as they are.
    pub async fn rewrite(
        self: &Arc<Self>,
        operation: &Operation,
        content: &Content,
        class: Arc<Class>,
    ) -> Result<Staged> {
        let _turn = self.budget.relay_turn().await?;
        let mut reader = ExtentReader::open(self, operation.clone(), content.extents.clone()).await?;
        let needs_sealing = class.sealed && content.seal.is_none();
        if (1..=SMALL_OBJECT).contains(&content.size) && !needs_sealing {
            let stored = reader.exactly(content.stored_len() as usize).await?;
            drop(reader);
            let reserved = self.reserve_for_pack(content.size).await?;
            let (store, plain) = (self.clone(), Bytes::new());
            let member =
                Member { store, operation: operation.clone(), class, plain, stored, _reserved: reserved };
            let packed = self.packers.pack(member).await?;
            return Ok(Staged::packed(operation, content.clone(), packed));
        }
        let body = stream::try_unfold(reader, |mut reader| async {
            Ok::<_, Error>(reader.next().await?.map(|piece| (piece, reader)))
        });
        if needs_sealing {
            let request =
                WriteRequest { class, length: Some(content.size), encryption: None, checksums: Vec::new() };
            return Ok(self.write(operation, request, body).await?.staged);
        }
        let mut sink = Sink::open(self, operation, &class, Some(content.stored_len())).await?;
        let (mut body, mut blocks) = (pin!(body), Chopper::new(sink.block_len()));
        while let Some(chunk) = body.next().await.transpose()? {
            let mut chunk = &chunk[..];
            while let Some(block) = blocks.fill(&mut chunk) {
                sink.push_all([block]).await?;
            }
        }
        sink.push_all([blocks.rest()]).await?;
        let (extents, blobs) = sink.finish().await?;
        Ok(Staged::new(operation, Content { extents, ..content.clone() }, blobs))
    }
}

impl Upload<'_> {
    async fn pack(mut self, plain: Bytes, reserved: Reservation) -> Result<Written> {
        self.checksums.update(&plain);
        let mut content = Content { size: plain.len() as u64, ..Content::default() };
        let mut stored = plain.clone();
        if let Some(mut sealer) = self.sealer {
            let mut sealed = Vec::with_capacity(sealed_len(content.size) as usize);
            sealer.update(&plain, |chunk| sealed.extend_from_slice(chunk));
            content.seal = Some(sealer.finish(|chunk| sealed.extend_from_slice(chunk)));
            stored = sealed.into();
        }
        let (md5, staged) = if stored.is_empty() {
            (Md5::digest(&[]), Staged::new(self.operation, content, Vec::new()))
        } else {
            let (store, operation) = (self.store.clone(), self.operation.clone());
            let member = Member { store, operation, class: self.class, plain, stored, _reserved: reserved };
            let packed = self.store.packers.pack(member).await?;
            (packed.md5, Staged::packed(self.operation, content, packed))
        };
        Ok(Written { staged, digests: self.checksums.finish(md5) })
    }

    async fn stream<E: From<Error>>(
        mut self,
        length: Option<u64>,
        mut body: impl Stream<Item = Result<Bytes, E>> + Unpin,
    ) -> Result<Written, E> {
        let stored_len = if self.sealer.is_some() { length.map(sealed_len) } else { length };
        let mut sink = Sink::open(self.store, self.operation, &self.class, stored_len).await?;
        let md5 = self.store.md5.stream()?;
        let (mut pieces, mut sealed) = (Chopper::new(sink.block_len()), Chopper::new(sink.block_len()));
        let (mut size, mut chunk, mut has_ended) = (0, Bytes::new(), false);
        let mut blocks = Vec::new();
        while !has_ended {
            let slot = sink.slot().await?;
            let piece = loop {
                let mut rest = &chunk[..];
                let piece = pieces.fill(&mut rest);
                // An empty slice would keep the door's buffer from being used again.
                chunk = if rest.is_empty() { Bytes::new() } else { chunk.slice_ref(rest) };
                if let Some(piece) = piece {
                    break piece;
                }
                let next = body.next().await.transpose()?;
                has_ended = next.is_none();
                chunk = next.unwrap_or_default();
                size += chunk.len() as u64;
                if let Some(length) = length.filter(|length| size > *length || (has_ended && size < *length))
                {
                    return Err(Error::WrongLength(length).into());
                }
                if has_ended {
                    break pieces.rest();
                }
            };
            md5.update(piece.clone(), slot.clone());
            self.checksums.update(&piece);
            match &mut self.sealer {
                Some(sealer) => {
                    sealer.update(&piece, |chunk| sealed.chop(chunk, &mut blocks));
                    drop(slot);
                    sink.push_all(blocks.drain(..)).await?;
                }
                None if piece.is_empty() => {}
                None => sink.push(piece, slot).await?,
            }
        }
        let md5 = md5.finish();
        let seal = self.sealer.map(|sealer| sealer.finish(|chunk| sealed.chop(chunk, &mut blocks)));
        sink.push_all(blocks.into_iter().chain([sealed.rest()])).await?;
        let (md5, (extents, blobs)) = tokio::try_join!(md5, sink.finish())?;
        let staged = Staged::new(self.operation, Content { size, extents, seal }, blobs);
        Ok(Written { staged, digests: self.checksums.finish(md5) })
    }
}
