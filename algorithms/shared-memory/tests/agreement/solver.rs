//! The coin's figures, against those of the PRISM Benchmark Suite and the Quantitative Verification
//! Benchmark Set (model `consensus`).

use suprabft_shared_memory::{
    Error,
    internal::{Solution, solve},
};

const RELATIVE_ERROR: f64 = 1e-6;

#[track_caller]
fn check(processes: usize, k: u32, sizes: [u64; 3], values: [f64; 4]) {
    let Solution { states, choices, transitions, all_one, split, min_steps, max_steps } =
        solve(processes, k).unwrap();
    assert_eq!([states, choices, transitions], sizes);
    for (found, published) in [all_one, split, min_steps, max_steps].into_iter().zip(values) {
        assert!((found / published - 1.0).abs() < RELATIVE_ERROR, "{found} is not {published}");
    }
}

#[test]
fn the_six_published_rows_come_out() {
    check(2, 2, [272, 400, 492], [49.0 / 128.0, 13.0 / 120.0, 48.0, 75.0]);
    check(2, 4, [528, 784, 972], [1793.0 / 4096.0, 251.0 / 4080.0, 192.0, 243.0]);
    check(2, 8, [1040, 1552, 1932], [0.468750477, 0.031246185, 768.0, 867.0]);
    check(2, 16, [2064, 3088, 3852], [0.484375, 0.015625, 3072.0, 3267.0]);
    check(4, 2, [22656, 60544, 75232], [325.0 / 1024.0, 0.294431854, 192.0, 363.0]);
    check(4, 4, [43136, 115840, 144352], [0.406275272, 0.156073064, 768.0, 1083.0]);
}

#[test]
fn at_other_sizes_each_side_has_its_least_chance_and_a_walk_its_length() {
    for (processes, k) in [(1, 2), (1, 9), (3, 2), (3, 3), (5, 2)] {
        let solution = solve(processes, k).unwrap();
        let k = f64::from(k);
        assert!(solution.all_one >= (k - 1.0) / (2.0 * k), "{solution:?}");
        // A fair walk takes the square of its barrier in moves, and a move is three steps.
        let walk = 3.0 * (k * processes as f64).powi(2);
        assert!((solution.min_steps / walk - 1.0).abs() < RELATIVE_ERROR, "{solution:?}");
    }
}

#[test]
fn a_size_that_does_not_fit_is_refused_with_one_that_does() {
    let refusal = |processes, k| solve(processes, k).unwrap_err();
    assert!(refusal(64, 2).to_string().contains("processes fit"));
    assert!(refusal(2, u32::MAX).to_string().contains("K can be up to"));
    assert!(matches!(refusal(usize::MAX, u32::MAX), Error::TooLarge(_)));
    assert_eq!([refusal(0, 2), refusal(2, 1)], [Error::NoProcesses, Error::SmallK]);
}
