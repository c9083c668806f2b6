//! The driver over the smallest format that the contract allows: no cache, and ids from 0.

use std::ops::Range;

use super::*;
use crate::device::ByteOffset;

const ROOT: NodeId = NodeId(0);
const FILE: NodeId = NodeId(1);
static NAMES: NameRules = NameRules::posix("test");

#[derive(Default)]
struct OneFile {
    free: Vec<Range<ByteOffset>>,
    forgotten: Arc<Mutex<Vec<NodeId>>>,
}

impl FileSystem for OneFile {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            root: ROOT,
            stores: Stores::empty(),
            names: &NAMES,
            cluster_size: 512,
            max_file_size: 0,
            atime_step: 1,
        }
    }

    fn health(&self) -> Health {
        Health::default()
    }

    fn describe(&self) -> Result<Description> {
        Err(Errno::OPNOTSUPP.into())
    }

    fn usage(&self) -> Result<Usage> {
        Ok(Usage::default())
    }

    fn lookup(&self, _dir: NodeId, _name: &[u8]) -> Result<Attr> {
        self.getattr(FILE)
    }

    fn getattr(&self, id: NodeId) -> Result<Attr> {
        Ok(Attr {
            id,
            generation: 0,
            kind: if id == ROOT { Kind::Directory } else { Kind::File },
            permissions: 0o555,
            links: 1,
            uid: 0,
            gid: 0,
            size: 0,
            sectors: 0,
            rdev: 0,
            atime: Timestamp::default(),
            mtime: Timestamp::default(),
            ctime: Timestamp::default(),
            birth: None,
            flags: NodeFlags::empty(),
        })
    }

    fn read_dir(
        &self,
        _: NodeId,
        _: Cookie,
        _: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        Ok(())
    }

    fn read(&self, _file: NodeId, _offset: FileOffset, _buf: &mut [u8]) -> Result<usize> {
        Ok(0)
    }

    fn free_ranges(&self, visit: &mut dyn FnMut(Range<ByteOffset>)) -> Result<()> {
        self.free.iter().cloned().for_each(visit);
        Ok(())
    }

    fn forget(&mut self, node: NodeId) {
        self.forgotten.lock().push(node);
    }
}

fn drive(fs: OneFile) -> Driver {
    Driver::new(Box::new(fs), &Options { writable: true, ..Options::default() }).unwrap()
}

#[test]
fn a_node_is_forgotten_with_its_last_reference() {
    let fs = OneFile::default();
    let forgotten = fs.forgotten.clone();
    let driver = drive(fs);
    driver.lookup(ROOT, b"file").and(driver.lookup(ROOT, b"file")).unwrap();
    driver.forget(FILE, 1).unwrap();
    assert!(forgotten.lock().is_empty());
    driver.forget(FILE, 1).unwrap();
    assert_eq!(*forgotten.lock(), [FILE]);
    assert!(!driver.is_writable());
    driver.close().unwrap();
}

#[test]
fn free_ranges_are_sorted_and_joined_and_must_not_overlap() {
    let free_bytes = |free| drive(OneFile { free, ..OneFile::default() }).free_bytes();
    assert_eq!(free_bytes(vec![30..40, 10..20, 5..5, 0..10]).unwrap(), [0..20, 30..40]);
    assert!(free_bytes(vec![0..10, 9..20]).unwrap_err().is_damage());
}

#[test]
fn no_node_gets_an_inode_number_that_the_kernel_reserves() {
    for root in [0, 1, 2].map(NodeId) {
        for node in [0, 1, 2, u64::MAX - 3].map(NodeId) {
            let number = node.to_inode_number(root);
            assert!(number > 1 || number == 1 && node == root);
            assert_eq!(NodeId::from_inode_number(number), node);
        }
    }
}
