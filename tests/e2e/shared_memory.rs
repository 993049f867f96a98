//! `shared-memory run` and `solve`. The crate's own tests judge the algorithm.

use serde_json::Value;

use crate::support::{Ran, command, run};

async fn cli(line: &str) -> Ran {
    run(command(["shared-memory", "--json"]).args(line.split(' '))).await
}

#[tokio::test]
async fn a_run_counts_every_thread_and_has_each_run_in_both_distributions() {
    for scheduler in ["", " --seed 7"] {
        let report = cli(&format!("run --threads 5 --runs 200{scheduler}")).await.json();
        let number = |name: &str| report[name].as_u64().unwrap();
        assert_eq!([number("runs"), number("disagreements")], [200, 0]);
        assert!(number("stopped") > 0 && number("stopped") + number("decided") == 1000, "{report}");
        for name in ["rounds", "steps"] {
            let counts = report[name]["histogram"].as_object().unwrap().values();
            assert_eq!(counts.filter_map(Value::as_u64).sum::<u64>(), 200);
        }
    }
    cli("run --threads 3 --stop 3").await.fails_as("usage");
}

#[tokio::test]
async fn the_solver_prints_a_published_row_and_refuses_what_does_not_fit() {
    let row = cli("solve --processes 2 --k 2").await.json();
    let published = [
        ("states", 272.0),
        ("choices", 400.0),
        ("transitions", 492.0),
        ("all_one", 49.0 / 128.0),
        ("split", 13.0 / 120.0),
        ("min_steps", 48.0),
        ("max_steps", 75.0),
    ];
    for (name, figure) in published {
        assert!((row[name].as_f64().unwrap() / figure - 1.0).abs() < 1e-6, "{name}: {row}");
    }
    cli("solve --processes 1000").await.fails_as("refused");
    cli("solve --processes 2 --k 1").await.fails_as("usage");
}
