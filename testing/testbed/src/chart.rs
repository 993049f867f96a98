//! Line charts as SVG.

use std::ops::Range;

use anyhow::Result;
use plotters::prelude::*;

const COLOURS: [RGBColor; 7] = [
    RGBColor(29, 95, 196),
    RGBColor(213, 94, 0),
    RGBColor(0, 140, 100),
    RGBColor(170, 70, 150),
    RGBColor(86, 170, 225),
    RGBColor(160, 130, 0),
    RGBColor(70, 70, 70),
];

/// Its name in the legend, and its points.
pub type Line = (String, Vec<(f64, f64)>);

#[derive(Default)]
pub struct Chart<'a> {
    pub x: &'a str,
    pub y: &'a str,
    pub height: u32,
    pub lines: Vec<Line>,
    /// Stretches of the x axis to shade, each with a short label.
    pub shaded: Vec<(Range<f64>, String)>,
}

impl Chart<'_> {
    pub fn to_svg(&self) -> Result<String> {
        let points = || self.lines.iter().flat_map(|(_, points)| points);
        let right = points().map(|point| point.0).fold(1.0, f64::max);
        let top = points().map(|point| point.1).fold(1.0, f64::max) * 1.15;
        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (1000, self.height)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .margin(12)
            .x_label_area_size(38)
            .y_label_area_size(62)
            .build_cartesian_2d(0.0..right, 0.0..top)?;
        let whole = |value: &f64| format!("{value:.0}");
        chart
            .configure_mesh()
            .x_desc(self.x)
            .y_desc(self.y)
            .y_labels(6)
            .x_label_formatter(&whole)
            .y_label_formatter(&whole)
            .label_style(("sans-serif", 15))
            .light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.08))
            .draw()?;
        for (span, label) in &self.shaded {
            chart.draw_series([Rectangle::new(
                [(span.start, 0.0), (span.end, top)],
                RED.mix(0.1).filled(),
            )])?;
            chart.draw_series([Text::new(label.clone(), (span.start, top), ("sans-serif", 14))])?;
        }
        for ((name, points), colour) in self.lines.iter().zip(COLOURS.iter().cycle()) {
            let style = colour.stroke_width(2);
            let series = chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
            series.label(name).legend(move |(x, y)| PathElement::new([(x, y), (x + 16, y)], style));
        }
        if self.lines.len() > 1 {
            let mut legend = chart.configure_series_labels();
            legend.position(SeriesLabelPosition::MiddleLeft).label_font(("sans-serif", 14));
            legend.background_style(WHITE.mix(0.8)).draw()?;
        }
        area.present()?;
        drop((chart, area));
        Ok(svg)
    }
}
