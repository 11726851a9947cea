need_peer("ggplot2")
world <- small_world()
fit <- fit_world(world)
table <- mse(fit, world$census)
direct <- sae_direct(~y, world$survey, ~area)

drawn <- function(plot, geom) {
  layer <- Position(function(layer) inherits(layer$geom, geom), plot$layers)
  ggplot2::layer_data(plot, layer)
}

test_that("a fit's plots hold its residuals, profile, trace and curves", {
  checks <- diagnose(fit)
  qq <- split(drawn(ggplot2::autoplot(fit), "GeomPoint"), ~PANEL)
  expect_close(qq[[1]][c("x", "y")], data.frame(qqnorm(checks$effects$effect, plot.it = FALSE)))
  expect_close(qq[[2]]$y, checks$residuals$residual)
  expect_close(sort(drawn(plot(fit, "residuals"), "GeomPoint")$x), sort(fitted(fit, level = 0)))
  expect_close(drawn(plot(checks, "influence"), "GeomPoint")$y, checks$areas$cook)

  profile <- drawn(plot(fit_world(world, transform = "box_cox"), "profile"), "GeomLine")
  expect_close(profile$y[3], logLik(fit_world(world, transform = "box_cox", lambda = profile$x[3])))
  expect_equal(which.max(profile$y), 21)
  expect_refused(plot(fit, "profile"), "does not serve")

  chain <- sae_glmm(y > 14 ~ x, world$survey, ~area, binomial, "MCEM", seed = 1)
  expect_close(subset(drawn(plot(chain, "trace"), "GeomLine"), PANEL == 2)$y, chain$trace$x)

  panel <- panel_world()
  curves <- fit_panel(panel, y ~ 1)
  ends <- subset(drawn(plot(curves, "curves"), "GeomLine"), x == 5)
  expect_close(ends$y[order(ends$group, ends$PANEL)], predict(curves, times = 5)$estimate)
  expect_close(
    sort(drawn(plot(predict(curves), "time"), "GeomLine")$y), sort(predict(curves)$estimate)
  )
})

test_that("the plots of estimates hold the table's figures", {
  sorted <- table[order(table$estimate), ]
  ranked <- plot(table)
  expect_close(
    drawn(ranked, "GeomLinerange")[c("x", "xmin", "xmax")], sorted[c("estimate", "lower", "upper")]
  )
  expect_equal(
    ggplot2::ggplot_build(ranked)$layout$panel_params[[1]]$y$get_labels(), as.character(sorted$area)
  )
  expect_close(
    drawn(plot(table, "direct"), "GeomPoint")[c("x", "y")], c(direct$estimate, table$estimate[1:10])
  )
  expect_close(drawn(plot(table, "cv", direct = direct), "GeomPoint")$y, c(direct$cv, table$cv))
  expect_refused(plot(predict(fit, world$census), "cv"), "no errors")
  expect_refused(
    plot(transform(table, estimate = 1) |> like_estimates(attr(table, "details")), "direct"),
    "does not know"
  )
})

test_that("a map joins on the codes, and tells what it lacks", {
  need_peer("sf")
  grid <- sf::st_make_grid(sf::st_bbox(c(xmin = 0, ymin = 0, xmax = 4, ymax = 3)), n = c(4, 3))
  layer <- sf::st_sf(code = as.character(13:2), geometry = grid)
  told <- capture_messages(map <- plot(table, map = layer, area = ~code))
  expect_match(told[1], "grey: area \"13\"")
  expect_match(told[2], "Not on the map: area \"1\"")
  expect_equal(map$data$value, table$estimate[13:2])
  expect_equal(drawn(map, "GeomSf")$fill[1], "grey75")
  expect_equal(
    quietly(plot(table, "cv_map", map = layer, area = "code"))$data$value, table$cv[13:2]
  )
  expect_refused(plot(table, map = layer), "no column `area`")
  expect_refused(plot(table, map = layer, area = ~ paste0("x", code)), "no area in common")
  expect_refused(plot(table, "map"), "sf layer")
})

test_that("a missing package is named", {
  expect_refused(need_package("notapackage", "A plot"), "install.packages\\(\"notapackage\"\\)")
})
