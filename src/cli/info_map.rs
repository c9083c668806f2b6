//! The picture of a volume that `info --map` draws. Each cell stands for a stretch of clusters.

use std::fmt;
use std::io::IsTerminal;

use crate::allocator::Run;
use crate::tasks::layout_map::LayoutMap;
use crate::text::human_size;

const COLUMNS: usize = 64;
const ROWS: u64 = 16;

#[derive(Clone, Copy)]
enum Cell {
    Free,
    Used,
    Metadata,
    Fragmented,
}

impl Cell {
    const ALL: [Self; 4] = [Self::Free, Self::Used, Self::Metadata, Self::Fragmented];

    /// The symbol, its meaning and its ANSI colour.
    fn look(self) -> (char, &'static str, u8) {
        match self {
            Self::Free => ('.', "free", 90),
            Self::Used => ('#', "used", 32),
            Self::Metadata => ('m', "metadata", 34),
            Self::Fragmented => ('x', "fragmented", 31),
        }
    }

    /// Anything outweighs free space and fragments outweigh anything, so that neither is missed.
    fn of(counts: [u64; 4]) -> Self {
        match counts {
            [.., fragmented] if fragmented > 0 => Self::Fragmented,
            [_, 0, 0, _] => Self::Free,
            [_, used, metadata, _] if metadata > used => Self::Metadata,
            _ => Self::Used,
        }
    }
}

pub struct Map {
    cells: Vec<Cell>,
    cell_bytes: u64,
}

impl Map {
    pub fn of(layout: &LayoutMap<'_>, cluster_size: u64) -> Self {
        let all = layout.numbering.all;
        let per_cell = all.len.div_ceil(COLUMNS as u64 * ROWS).max(1);
        let mut counts = vec![[0; 4]; all.len.div_ceil(per_cell) as usize];
        let mut paint = |run: Run, kind: Cell| {
            let mut rest = run.overlap(all).unwrap_or_default();
            while rest.len > 0 {
                let at = rest.start - all.start;
                let (head, tail) = rest.split(per_cell - at % per_cell);
                counts[(at / per_cell) as usize][kind as usize] += head.len;
                rest = tail;
            }
        };
        layout.numbering.fixed().into_iter().for_each(|run| paint(run, Cell::Metadata));
        for file in &layout.owners {
            let kind = match () {
                () if layout.is_fragmented(file) => Cell::Fragmented,
                () if file.node.is_dir() => Cell::Metadata,
                () => Cell::Used,
            };
            for piece in &file.pieces {
                paint(piece.run, if piece.is_index { Cell::Metadata } else { kind });
            }
        }
        let cell_bytes = per_cell.saturating_mul(cluster_size);
        Self { cells: counts.into_iter().map(Cell::of).collect(), cell_bytes }
    }

    pub fn rows(&self) -> Vec<String> {
        self.cells
            .chunks(COLUMNS)
            .map(|row| row.iter().map(|cell| cell.look().0).collect())
            .collect()
    }
}

impl fmt::Display for Map {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || !std::io::stdout().is_terminal();
        let symbol = |cell: &Cell| match cell.look() {
            (symbol, ..) if is_plain => symbol.to_string(),
            (symbol, _, colour) => format!("\x1b[{colour}m{symbol}\x1b[0m"),
        };
        for row in self.cells.chunks(COLUMNS) {
            writeln!(f, "{}", row.iter().map(symbol).collect::<String>())?;
        }
        let legend = Cell::ALL.map(|cell| format!("{} {}", symbol(&cell), cell.look().1));
        writeln!(f, "{}  (a cell is {})", legend.join("  "), human_size(self.cell_bytes))
    }
}
