//! PUT and GET beside nginx, and large PUTs beside one core's MD5.

use anyhow::Result;

use super::{ONE_STREAM, SMALL, STREAMS, TINY, Workload, discard, nginx, put_in_touched_memory};
use crate::codec::hash::openssl_md5;
use crate::rig::{Goal, MEMORY, MIB, Output, Row, median, scratch};

/// Each workload with the goals of its PUT and GET.
const GOALS: [(Workload, [f64; 2]); 4] =
    [(ONE_STREAM, [0.8, 0.6]), (STREAMS, [1.0, 0.6]), (SMALL, [0.25, 0.3]), (TINY, [0.25, 0.3])];

#[derive(clap::Args)]
pub struct Arguments {
    /// Each figure is the median of this many rounds
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    /// Only the workloads whose names hold this text
    #[arg(long, default_value = "")]
    only: String,
    #[command(flatten)]
    output: Output,
}

pub async fn run(arguments: &Arguments) -> Result<()> {
    let folder = scratch(MEMORY)?;
    let gateway = super::start(&folder.path().join("strew"), "").await?;
    let (_nginx, floor) = nginx::start(&folder.path().join("nginx")).await?;
    let mut rows = Vec::new();
    for (workload, goals) in GOALS.iter().filter(|(workload, _)| workload.name.contains(&arguments.only)) {
        let is_large = workload.size >= MIB;
        // For PUT and GET, Strew's speed and the baseline's.
        let (mut rounds, mut unit) = (Vec::<[[f64; 2]; 2]>::new(), "");
        for _ in 0..arguments.rounds {
            let batch = workload.batch();
            let (put, get) =
                (put_in_touched_memory(&batch, &gateway.s3).await?, batch.get(&gateway.s3).await?);
            discard(&gateway, &batch).await?;
            let (floor_put, floor_get) =
                (put_in_touched_memory(&batch, &floor).await?, batch.get(&floor).await?);
            batch.delete(&floor).await?;
            unit = batch.speed(&put).1;
            let mut round =
                [[put, floor_put], [get, floor_get]].map(|pair| pair.map(|it| batch.speed(&it).0));
            if is_large {
                round[0][1] = openssl_md5()? * 1e9 / MIB as f64;
            }
            rounds.push(round);
        }
        let sides = [("PUT", if is_large { "MD5" } else { "nginx" }), ("GET", "nginx")];
        for (side, (method, against)) in sides.into_iter().enumerate() {
            let [strew, baseline] = [0, 1].map(|who| median(rounds.iter().map(|round| round[side][who])));
            let (name, goal) = (format!("{method} {}", workload.name), Some(Goal::AtLeast(goals[side])));
            rows.push(Row::new(name, (strew, unit), (baseline, against), goal));
        }
    }
    arguments.output.print(&rows)
}
