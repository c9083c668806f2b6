//! Finding and moving the clusters of files.

use super::NodeId;
use crate::allocator::{Cluster, Run};
use crate::device::ByteOffset;
use crate::error::Result;

/// The calls that `defrag` and the map of a volume need from a format.
pub trait Relocatable {
    /// The clusters of a node, in the order that would make it one run.
    fn layout(&self, node: NodeId) -> Result<Vec<Piece>>;

    /// Whether the node must stay where it is. Boot loaders record where their files lie, and mark
    /// them as immutable or as system files for that reason.
    fn is_pinned(&self, _node: NodeId) -> Result<bool> {
        Ok(false)
    }

    /// The clusters that files can use, and those among them that no file owns and none can move.
    fn data_area(&self) -> Result<DataArea>;

    /// The first cluster of the data area, and where in the volume it starts. Nothing is read.
    fn first_cluster(&self) -> (Cluster, ByteOffset);

    /// The clusters that the volume has marked as bad, in order.
    fn bad_clusters(&self) -> Result<Vec<Run>>;

    /// The allocator's whole list of free clusters, in order.
    fn free_runs(&mut self) -> Result<Vec<Run>>;

    /// Moves parts of a node, each within one [`Piece`], to free clusters. It copies before it
    /// relinks, and changes no time.
    fn relocate(&mut self, node: NodeId, moves: &[(Run, Cluster)]) -> Result<()>;
}

/// Clusters of one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub run: Run,
    /// Pointers to the node's data, as opposed to the data.
    pub is_index: bool,
}

/// The clusters that files can use.
#[derive(Clone, Debug)]
pub struct DataArea {
    pub all: Run,
    /// The clusters that no file owns and that cannot move. In order, and joined where they touch.
    pub fixed: Vec<Run>,
    /// A file's index grows and shrinks as the file moves, as an extent tree does, so it has no
    /// fixed place among the data.
    pub index_floats: bool,
}
