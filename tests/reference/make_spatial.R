# Writes three maps and spatialreg's fits of four models on them. Run it in this folder.
suppressMessages({ library(spdep); library(spatialreg) })
data(columbus, nydata, baltimore, package = "spData")
maps <- list(
  columbus = list(with(columbus, data.frame(y = CRIME, a = INC, b = HOVAL)), col.gal.nb),
  new_york = list(with(nydata, data.frame(y = Z, a = PEXPOSURE, b = PCTAGE65P)), listw_NY$neighbours),
  # Nearest neighbours are not mutual. The small slope breaks ties between distances.
  baltimore = list(with(baltimore, data.frame(y = PRICE, a = SQFT, b = AGE)),
                   knn2nb(knearneigh(with(baltimore, cbind(X, Y + X^2 / 1e7)), 4))))
save_rows <- function(rows, name) write.csv(do.call(rbind, rows), paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
save_rows(lapply(names(maps), function(map) {
  cbind(map, maps[[map]][[1]], neighbours = sapply(maps[[map]][[2]], function(own) paste(own - 1, collapse = " ")))
}), "maps")

rows <- list()
for (map in names(maps)) for (model in c("lag", "error", "durbin", "slx")) {
  units <- maps[[map]][[1]]
  w <- nb2listw(maps[[map]][[2]])
  exact <- list(tol.opt = 1e-12)
  fit <- switch(model, slx = lmSLX(y ~ a + b, units, w),
    error = errorsarlm(y ~ a + b, units, w, tol.solve = 1e-20, control = exact),
    lagsarlm(y ~ a + b, units, w, Durbin = model == "durbin", tol.solve = 1e-20, control = exact))
  if (model == "slx") {
    coef <- coef(fit); se <- sqrt(diag(vcov(fit))); effects <- impacts(fit)$impacts
  } else {
    coef <- c(fit$coefficients, fit$rho, fit$lambda); se <- c(fit$rest.se, fit$rho.se, fit$lambda.se)
    # impacts() declines the error model, whose impacts are its coefficients.
    effects <- if (model == "error") list(direct = coef[2:3], total = coef[2:3]) else impacts(fit, listw = w)
  }
  beside <- function(values) c(NA, values, rep(NA, length(coef) - 3))
  rows[[length(rows) + 1]] <- data.frame(map, model, name = sub("lag.", "W_", gsub("[()]|^X\\.|\\.$", "", names(coef)), fixed = TRUE),
    coef, se, direct = beside(effects$direct), total = beside(effects$total), llf = as.numeric(logLik(fit)),
    version = format(packageVersion("spatialreg")))
}
save_rows(rows, "spatial_models")
