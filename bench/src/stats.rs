//! Summaries of samples. Each is `None` for no samples.

/// Unlike the mean, it ignores the samples that the scheduler interrupted.
pub fn median(samples: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut samples: Vec<f64> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    samples.get(samples.len() / 2).copied()
}

pub fn mean(samples: impl IntoIterator<Item = f64>) -> Option<f64> {
    let samples: Vec<f64> = samples.into_iter().collect();
    (!samples.is_empty()).then(|| samples.iter().sum::<f64>() / samples.len() as f64)
}

pub fn geometric_mean(samples: impl IntoIterator<Item = f64>) -> Option<f64> {
    mean(samples.into_iter().map(f64::ln)).map(f64::exp)
}

pub fn highest(samples: impl IntoIterator<Item = f64>) -> Option<f64> {
    samples.into_iter().max_by(f64::total_cmp)
}
