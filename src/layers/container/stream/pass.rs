//! One pass over a large segment. A second thread stores the pieces while this one decodes.

use std::io::{self, Read};
use std::sync::mpsc::{channel, sync_channel};
use std::thread;

use super::store::{SpillRef, Store};
use super::{Decoder, PIECE, corrupt};
use crate::device::is_zero;

/// The number of pieces that may wait for the storing thread.
const WAITING_PIECES: usize = 8;

/// The place where a piece can be found after its segment was decoded.
#[derive(Clone, Copy)]
pub enum PieceLocation {
    Zeros,
    Stored(SpillRef),
    Nowhere,
}

/// Decodes the next `len` bytes into `piece`, which is shorter at the end of a segment.
pub fn fill(decoder: &mut Decoder, piece: &mut Vec<u8>, len: usize) -> io::Result<()> {
    piece.resize(len, 0);
    let mut filled = 0;
    while filled < len {
        match decoder.read(&mut piece[filled..]).map_err(corrupt)? {
            0 => break,
            count => filled += count,
        }
    }
    piece.truncate(filled);
    Ok(())
}

/// Decodes to the end. `visit` gets each piece's length, and its bytes unless they are all zeros.
/// Those pieces also go to `store`, if there is one. Returns the location of each piece.
pub fn run(
    mut decoder: Decoder,
    store: Option<&mut Store>,
    prefers_plain: bool,
    mut visit: impl FnMut(usize, Option<&[u8]>) -> io::Result<()>,
) -> io::Result<Vec<PieceLocation>> {
    thread::scope(|scope| {
        let (to_store, waiting) = sync_channel::<(usize, Vec<u8>)>(WAITING_PIECES);
        let (to_reuse, spare) = channel();
        let keep_all = move |store: &mut Store| {
            let mut kept = Vec::new();
            for (number, piece) in waiting {
                kept.extend(store.keep(&piece, prefers_plain).map(|place| (number, place)));
                let _ = to_reuse.send(piece);
            }
            kept
        };
        let keeper = store.map(|it| thread::Builder::new().spawn_scoped(scope, || keep_all(it)));
        let keeper = keeper.transpose()?;
        let failed = || io::Error::other("the thread that stores checkpoints has failed");
        let mut locations = Vec::new();
        let mut piece = Vec::new();
        loop {
            fill(&mut decoder, &mut piece, PIECE)?;
            if piece.is_empty() {
                break;
            }
            let has_data = !is_zero(&piece);
            visit(piece.len(), has_data.then_some(&piece))?;
            if has_data && keeper.is_some() {
                let full = std::mem::replace(&mut piece, spare.try_recv().unwrap_or_default());
                to_store.send((locations.len(), full)).map_err(|_| failed())?;
            }
            locations.push(if has_data { PieceLocation::Nowhere } else { PieceLocation::Zeros });
        }
        drop(to_store);
        if let Some(keeper) = keeper {
            for (number, place) in keeper.join().map_err(|_| failed())? {
                locations[number] = PieceLocation::Stored(place);
            }
        }
        Ok(locations)
    })
}
