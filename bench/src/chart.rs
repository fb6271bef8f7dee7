//! Small SVG charts of some figure against the number of rules.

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
    pub horizontal: Scale,
    pub vertical: Scale,
    /// What the vertical axis counts.
    pub unit: &'a str,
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
        let place = |&(x, y): &(f64, f64)| (self.horizontal.place(x), self.vertical.place(y));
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
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(225, 225, 225))
            .label_style((FONT, 15))
            .x_labels(self.horizontal.labels(right - left + 2.0 * margin))
            .y_labels(self.vertical.labels(top.ceil() - bottom.floor()))
            .x_label_formatter(&|x| self.horizontal.label(*x, right))
            .y_label_formatter(&|y| self.vertical.label(*y, top))
            .x_desc("rules")
            .y_desc(self.unit)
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

impl Scale {
    fn place(self, value: f64) -> f64 {
        match self {
            Self::Linear => value,
            Self::Logarithmic => value.max(1.0).log10(),
        }
    }

    /// On a logarithmic axis, no more than there are whole powers, so that each falls on one.
    fn labels(self, span: f64) -> usize {
        match self {
            Self::Linear => 6,
            Self::Logarithmic => (span as usize + 1).min(9),
        }
    }

    /// The value at a place, written out if the whole axis can be.
    fn label(self, place: f64, highest: f64) -> String {
        let value = |place: f64| if self == Self::Linear { place } else { 10f64.powf(place) };
        if value(highest) < 5e6 {
            crate::report::count(value(place).round() as u128)
        } else {
            format!("{:.1e}", value(place)).replace(".0e", "e").replace("0e0", "0")
        }
    }
}
