//! The counters of a live mount, as the JSON of `platterfs stats`.

use serde_json::{Map, Value, json};

use crate::fuse::Server;

pub fn collect(server: &Server) -> Value {
    let cache = server.driver.cache();
    let counters = cache.counters();
    let counts = server.requests.counts();
    let requests: Map<_, _> =
        counts.map(|(call, count)| (format!("{call:?}").to_lowercase(), count.into())).collect();
    json!({
        "pid": std::process::id(),
        "writable": server.driver.is_writable(),
        "writeback": server.kernel.has_writeback,
        "sandbox": crate::sandbox::status(),
        "nodes": server.driver.held_nodes(),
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
