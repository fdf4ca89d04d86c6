//! What sealing costs, and what two lost disks cost, each beside a plain and healthy store.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::{ONE_STREAM, STREAMS, discard, put_in_touched_memory};
use crate::rig::{Gateway, Goal, MEMORY, Output, Row, median, scratch};

const SEALED: &str = "[class.STANDARD]\ndata = 4\nparity = 2\nsealed = true";

#[derive(clap::Args)]
pub struct Arguments {
    /// Each figure is the median of this many rounds
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    #[command(flatten)]
    output: Output,
}

pub async fn run(arguments: &Arguments) -> Result<()> {
    let folder = scratch(MEMORY)?;
    let plain = super::start(&folder.path().join("plain"), "").await?;
    let mut rows =
        sealing(&plain, super::start(&folder.path().join("sealed"), SEALED).await?, arguments.rounds).await?;
    rows.extend(loss(&plain, super::start(&folder.path().join("lame"), "").await?, arguments.rounds).await?);
    arguments.output.print(&rows)
}

async fn sealing(plain: &Gateway, sealed: Gateway, rounds: usize) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for workload in [ONE_STREAM, STREAMS] {
        // For each gateway, the speeds of PUT and GET.
        let mut speeds = [Vec::new(), Vec::new()];
        for _ in 0..rounds {
            let batch = workload.batch();
            for (gateway, speeds) in [&sealed, plain].into_iter().zip(&mut speeds) {
                let timings =
                    [put_in_touched_memory(&batch, &gateway.s3).await?, batch.get(&gateway.s3).await?];
                speeds.push(timings.map(|timing| batch.speed(&timing).0));
                discard(gateway, &batch).await?;
            }
        }
        for (side, method) in ["PUT", "GET"].into_iter().enumerate() {
            let [sealed, plain] =
                speeds.each_ref().map(|speeds| median(speeds.iter().map(|pair| pair[side])));
            let name = format!("sealed {method} {}", workload.name);
            rows.push(Row::new(name, (sealed, "MiB/s"), (plain, "plain"), Some(Goal::AtLeast(0.7))));
        }
    }
    Ok(rows)
}

async fn loss(healthy: &Gateway, lame: Gateway, rounds: usize) -> Result<Vec<Row>> {
    let batches = [ONE_STREAM, STREAMS].map(|workload| (workload.name, workload.batch()));
    for (_, batch) in &batches {
        batch.put(&lame.s3).await?;
        batch.put(&healthy.s3).await?;
    }
    // There is no seventh disk, so repair has nowhere to write and the objects stay as they are.
    for disk in ["0", "1"] {
        std::fs::remove_dir_all(lame.data_dir.join("disks").join(disk))?;
    }
    tokio::time::sleep(Duration::from_secs(1)).await;
    let mut rows = Vec::new();
    for (name, batch) in &batches {
        let mut speeds = [Vec::new(), Vec::new()];
        for _ in 0..rounds {
            for (gateway, speeds) in [&lame, healthy].into_iter().zip(&mut speeds) {
                speeds.push(batch.speed(&batch.get(&gateway.s3).await?).0);
            }
        }
        let ([lame, healthy], name) = (speeds.map(median), format!("two disks gone, GET {name}"));
        rows.push(Row::new(name, (lame, "MiB/s"), (healthy, "healthy"), Some(Goal::AtLeast(0.8))));
    }
    ensure!(lame.metric("strew_degraded_reads_total").await? > 0.0, "no read missed the lost disks");
    Ok(rows)
}
