//! What a live mount counts, as the JSON of `platterfs stats`.

use serde_json::{Map, Value, json};

use super::server::Server;
use crate::cache::Counter;

macro_rules! calls {
    ($($call:ident)*) => {
        #[derive(Clone, Copy, Debug)]
        pub enum Call { $($call),* }

        const CALLS: &[Call] = &[$(Call::$call),*];
    };
}

calls! {
    Access Copy Create Fallocate Forget Fsync Getattr Getxattr Ioctl Link Listxattr Lookup Lseek Mkdir
    Mknod Open Read Readdir Readlink Release Removexattr Rename Rmdir Setattr Setxattr Statfs
    Symlink Unlink Write
}

#[derive(Default)]
pub struct Requests([Counter; CALLS.len()]);

impl Requests {
    pub fn count(&self, call: Call) {
        self.0[call as usize].add(1);
    }
}

impl Server {
    pub fn stats(&self) -> Value {
        let (cache, counters) = (self.driver.cache(), self.driver.cache().counters());
        let requests: Map<_, _> = (CALLS.iter().zip(&self.requests.0))
            .map(|(call, count)| (format!("{call:?}").to_lowercase(), count.get().into()))
            .collect();
        json!({
            "pid": std::process::id(),
            "writable": self.driver.is_writable(),
            "writeback": self.settings.writeback,
            "nodes": self.driver.held_nodes(),
            "requests": requests,
            "cache": {
                "hits": counters.hits.get(),
                "misses": counters.misses.get(),
                "read_ahead": counters.read_ahead.get(),
                "evictions": counters.evictions.get(),
                "dirty_bytes": cache.dirty_bytes(),
                "direct_read_bytes": counters.direct_bytes_read.get(),
                "direct_written_bytes": counters.direct_bytes_written.get(),
            },
            "elevator": {
                "flushes": counters.flushes.get(),
                "barriers": counters.barriers.get(),
                "clusters_written": counters.units_written.get(),
                "merged_writes": counters.merged_writes.get(),
                "travel_bytes": counters.travel.get(),
                "arrival_order_travel_bytes": counters.travel_in_arrival_order.get(),
            },
        })
    }
}
