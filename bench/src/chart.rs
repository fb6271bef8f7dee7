//! Small SVG charts with a logarithmic vertical axis.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use plotters::prelude::*;

const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(90, 90, 90),
];
const FONT: &str = "sans-serif";
const SIZE: (u32, u32) = (640, 360);
const LEGEND_WIDTH: u32 = 165;

pub struct Series {
    pub name: String,
    pub line: Vec<(f64, f64)>,
    pub dots: Vec<(f64, f64)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Scale {
    Linear,
    Logarithmic,
}

pub struct Chart<'a> {
    pub title: &'a str,
    /// The horizontal axis is the number of rules.
    pub rules: Scale,
    pub vertical: &'a str,
    pub series: Vec<Series>,
}

impl Chart<'_> {
    pub fn write(&self, path: &Path) -> Result<()> {
        let mut svg = String::new();
        self.draw(&mut svg)?;
        fs::write(path, svg.replace(" opacity=\"1\"", ""))
            .with_context(|| format!("cannot write {}", path.display()))
    }

    fn draw(&self, svg: &mut String) -> Result<()> {
        let is_log = self.rules == Scale::Logarithmic;
        let place = |&(x, y): &(f64, f64)| (if is_log { x.log10() } else { x }, y.max(1.0).log10());
        let points = self.series.iter().flat_map(|series| series.line.iter().chain(&series.dots)).map(place);
        let (xs, ys): (Vec<f64>, Vec<f64>) = points.unzip();
        let extent =
            |values: &[f64]| values.iter().fold((f64::MAX, f64::MIN), |(l, h), v| (l.min(*v), h.max(*v)));
        let ((left, right), (bottom, top)) = (extent(&xs), extent(&ys));
        let margin = (right - left).max(1.0) * 0.03;

        let root = SVGBackend::with_string(svg, SIZE).into_drawing_area();
        root.fill(&WHITE)?;
        let (plot, legend) = root.titled(self.title, (FONT, 19))?.split_horizontally(SIZE.0 - LEGEND_WIDTH);
        let mut chart = ChartBuilder::on(&plot)
            .margin(10)
            .x_label_area_size(38)
            .y_label_area_size(70)
            .build_cartesian_2d(
                left - margin..right + margin,
                bottom.floor()..top.ceil().max(bottom.floor() + 1.0),
            )?;
        // No more labels than whole powers, so that each falls on one.
        let powers = |low: f64, high: f64| (high - low) as usize + 1;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(225, 225, 225))
            .label_style((FONT, 15))
            .x_labels(if is_log { powers(left - margin, right + margin) } else { 6 })
            .y_labels(powers(bottom.floor(), top.ceil()).min(9))
            .x_label_formatter(&|x| if is_log { power(*x, right) } else { format!("{x:.0}") })
            .y_label_formatter(&|y| power(*y, top))
            .x_desc("rules")
            .y_desc(self.vertical)
            .draw()?;
        for ((series, colour), row) in self.series.iter().zip(COLOURS.iter().cycle()).zip(0..) {
            chart.draw_series(LineSeries::new(series.line.iter().map(place), colour.stroke_width(2)))?;
            chart.draw_series(series.dots.iter().map(|dot| Circle::new(place(dot), 3, colour.filled())))?;
            let y = 20 + 22 * row;
            legend.draw(&PathElement::new([(0, y + 5), (16, y + 5)], colour.stroke_width(3)))?;
            legend.draw(&Text::new(series.name.clone(), (22, y), (FONT, 15)))?;
        }
        Ok(root.present()?)
    }
}

/// Ten to a power, written out if the whole axis can be.
fn power(exponent: f64, highest: f64) -> String {
    if highest < 6.5 {
        crate::report::count(10f64.powf(exponent).round() as u128)
    } else {
        format!("1e{exponent:.0}")
    }
}
