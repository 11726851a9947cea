#' Crop areas in twelve Iowa counties
#'
#' Hectares of corn and soybeans in sampled segments of about 250 hectares, as farmers reported them
#' in the June 1978 survey of the US Department of Agriculture, with satellite data for those
#' segments and for the whole counties. The source lists a 37th segment, in Hardin county, whose
#' corn figure its authors took to be an error. It is left out here, as in their analysis.
#'
#' @format `iowa_segments` has 36 rows:
#' \describe{
#'   \item{county}{A factor, with the levels in the source's order.}
#'   \item{corn, soybeans}{Reported hectares.}
#'   \item{corn_pixels, soybean_pixels}{LANDSAT pixels classified as that crop.}
#' }
#' @source Battese, G. E., Harter, R. M. and Fuller, W. A. (1988). An error-components model for
#'   prediction of county crop areas using survey and satellite data. *Journal of the American
#'   Statistical Association* 83, 28-36.
#' @examples
#' fit <- sae_ner(soybeans ~ corn_pixels + soybean_pixels, iowa_segments, area = ~county)
#' mse(fit, area_means(iowa_counties, size = ~segments))
"iowa_segments"

#' @rdname iowa_segments
#' @format `iowa_counties` has 12 rows:
#' \describe{
#'   \item{county}{As above.}
#'   \item{segments}{The number of segments in the county.}
#'   \item{corn_pixels, soybean_pixels}{The mean over all of them.}
#' }
"iowa_counties"

#' Batting averages of eighteen baseball players in 1970
#'
#' Each player's first 45 times at bat are a small sample, and the rest of his season shows how well
#' an estimate did.
#'
#' @format 18 rows:
#' \describe{
#'   \item{player}{A factor, with the levels in the source's order.}
#'   \item{at_bats, hits}{The first 45 times at bat, and the hits among them.}
#'   \item{average}{`hits / at_bats`.}
#'   \item{later_at_bats, later_average}{The rest of the season.}
#' }
#' @source Efron, B. and Morris, C. (1975). Data analysis using Stein's estimator and its
#'   generalizations. *Journal of the American Statistical Association* 70, 311-319.
#' @examples
#' # On this scale the sampling variance is 1.
#' fit <- sae_fh(sqrt(45) * asin(2 * average - 1) ~ 1, batters, vardir = ~1, area = ~player)
#' shrunk <- (sin(predict(fit)$estimate / sqrt(45)) + 1) / 2
#' sum((batters$average - batters$later_average)^2)
#' sum((shrunk - batters$later_average)^2)
"batters"

#' A simulated income survey and its census
#'
#' These data are simulated, and describe no real place or person. A country has 80 districts on a
#' grid of 10 by 8, in four regions. The logarithm of a household's income follows the nested-error
#' model, with variances 0.03 between districts and 0.25 between households. The survey is a simple
#' random sample within each of 68 districts; the other 12 have no sample.
#'
#' @format `income_census` has one row for each household:
#' \describe{
#'   \item{household}{Its number.}
#'   \item{district, region}{Where it lives.}
#'   \item{members}{The number of people in it.}
#'   \item{age, education, employed}{Of its head: in years, a factor of three levels, and logical.}
#' }
#' @source Simulated by the script `data-raw/income.R` in the package's sources.
#' @examples
#' fit <- sae_ner(income ~ age + education + employed, income_survey, ~district, transform = "log")
#' people <- census(income_census, weights = ~members)
#' poverty <- predict(fit, people, "poverty_rate", poverty_line = 9000)
#' both <- merge(poverty, income_districts, by.x = "area", by.y = "district")
#' plot(poverty_rate ~ estimate, both)
"income_census"

#' @rdname income_census
#' @format `income_survey` has the same columns for the sampled households, and:
#' \describe{
#'   \item{income}{Yearly income for each member.}
#'   \item{weight}{The sampling weight: the district's households over those sampled.}
#' }
"income_survey"

#' @rdname income_census
#' @format `income_districts` has one row for each district:
#' \describe{
#'   \item{district, region}{As above.}
#'   \item{east, north}{Its place on the grid.}
#'   \item{households}{Their number.}
#'   \item{mean_income, poverty_rate}{The true values over people, that is, over households weighted
#'     by `members`, with a poverty line of 9,000.}
#' }
"income_districts"

#' A simulated labour force survey
#'
#' These data are simulated, and describe no real place. They have the shape of the survey in Saei
#' and Taylor (2012), and follow their model, with variances of 0.04 for being inactive and 0.06 for
#' being unemployed, and a correlation of 0.6.
#'
#' @format One row for each of 406 districts and six groups:
#' \describe{
#'   \item{district, region}{The area, and the larger one that it lies in.}
#'   \item{group}{Sex and age.}
#'   \item{population}{The number of people.}
#'   \item{registered}{The share of them who are registered as unemployed.}
#'   \item{inactive, unemployed, employed}{The counts in the sample.}
#'   \item{true_inactive, true_unemployed, true_employed}{The counts in the population.}
#' }
#' @source Simulated by the script `data-raw/labour-force.R` in the package's sources.
#' @examples
#' colSums(labour_force[c("inactive", "unemployed", "employed")])
"labour_force"

#' A simulated rotating panel of working hours
#'
#' Simulated data: no person or place is real. People in 40 districts are followed for up to three
#' years between 2020 and 2025, and miss one interview in ten. Three districts have no sample.
#'
#' @format `hours_panel` has one row for each person and year:
#' \describe{
#'   \item{district, region}{The area, and the region that it lies in.}
#'   \item{person, sex, year}{The unit, its group and the time.}
#'   \item{children}{The person's number of children.}
#'   \item{hours}{Hours worked in a week.}
#' }
#' `hours_districts` has one row for each district and sex, with the number of `people`, their mean
#' number of `children`, and their true mean hours, `true_2020` and `true_2025`.
#' @source Simulated by the package's authors from the model of [sae_growth()], with random curves
#'   and AR(1) errors.
"hours_panel"

#' @rdname hours_panel
#' @format NULL
"hours_districts"
