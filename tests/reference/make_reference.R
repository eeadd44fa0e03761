# Writes the R results that the tests compare with. Run it in this folder.
dataset <- function(name) read.csv(file.path("../../macv_sm/datasets", paste0(name, ".csv")))
save_rows <- function(rows, name) write.csv(do.call(rbind, rows), paste0(name, ".csv"), row.names = FALSE)
packages <- c("geepack", "spatialreg", "spdep", "quantreg", "conquer", "quadprog")
writeLines(c(R.version.string, paste(packages, sapply(packages, function(p) format(packageVersion(p))))), "versions.txt")

# Pan's QIC. geepack's estimators of the correlation are not statsmodels', so it is given a fixed matrix,
# iterated to statsmodels' moment estimate. QIC() refits from the call, so the call holds the values.
respiratory <- dataset("respiratory")
lags <- abs(outer(1:4, 1:4, "-"))
rows <- list()
for (side in c("treat + baseline", "center + treat + sex + baseline + age", "treat + age + month")) {
  for (structure in c("independence", "exchangeable", "ar1")) {
    alpha <- 0
    for (iteration in 1:20) {
      working <- alpha^(if (structure == "ar1") lags else pmin(lags, 1))
      fit <- eval(bquote(geepack::geeglm(.(as.formula(paste("status ~", side))), binomial, respiratory, id = subject,
        corstr = "fixed", zcor = .(geepack::fixed2Zcor(working, respiratory$subject, respiratory$month)),
        control = geepack::geese.control(epsilon = 1e-12, maxit = 200))))
      mu <- as.vector(fitted(fit))
      r <- matrix((respiratory$status - mu) / sqrt(mu * (1 - mu)), nrow = 4)
      p <- length(coef(fit))
      alpha <- switch(structure, independence = 0, ar1 = (sum(r[-1, ] * r[-4, ]) / 3) / (sum(r^2) / 4),
        exchangeable = (sum(colSums(r)^2) - sum(r^2)) / 2 / (111 * 6 - p) / (sum(r^2) / (444 - p)))
    }
    # QIC() takes Omega and a scale from the independence fit. Pan takes Omega at the fit itself.
    parts <- geepack::QIC(fit)
    omega <- crossprod(model.matrix(fit) * sqrt(mu * (1 - mu)))
    rows[[length(rows) + 1]] <- data.frame(side, cov_struct = structure, quasi_likelihood = parts[["Quasi Lik"]],
      trace = parts[["CIC"]], scale = unname(update(fit, corstr = "independence", zcor = NULL)$geese$gamma),
      trace_at_fit = sum(diag(omega %*% fit$geese$vbeta)))
  }
}
save_rows(rows, "geepack")

columbus <- dataset("columbus")
links <- dataset("columbus_contiguity")
contiguity <- matrix(0, 49, 49)
contiguity[cbind(links$focal + 1, links$neighbor + 1)] <- 1
distances <- as.matrix(dist(columbus[c("X", "Y")]))
nearest <- unname(t(apply(distances, 1, function(d) as.numeric(rank(d, ties.method = "first") %in% 2:5))))
lists <- list(contiguity = spdep::mat2listw(contiguity, style = "W"), nearest = spdep::mat2listw(nearest, style = "W"),
              binary = spdep::mat2listw(contiguity, style = "B"))
save_rows(lapply(names(lists), function(name) {
  fit <- spatialreg::lagsarlm(CRIME ~ INC + HOVAL, columbus, lists[[name]], tol.solve = 1e-20, control = list(tol.opt = 1e-12))
  inverse <- solve(diag(49) - fit$rho * spdep::listw2mat(lists[[name]]))
  # impacts() needs row-standardised weights.
  effects <- if (name == "binary") list(direct = fit$coefficients[-1] * mean(diag(inverse)),
    total = fit$coefficients[-1] * sum(inverse) / 49) else spatialreg::impacts(fit, listw = lists[[name]])
  data.frame(w = name, name = c("Intercept", "INC", "HOVAL", "rho"), coef = c(fit$coefficients, fit$rho),
    se = c(fit$rest.se, fit$rho.se), direct = c(NA, effects$direct, NA), total = c(NA, effects$total, NA),
    llf = as.numeric(fit$LL))
}), "spatialreg")

wages <- dataset("wages")
x <- model.matrix(~ educ + exper + tenure + female, wages)
levels <- c(0.02, 0.25, 0.5, 0.9, 0.98)
save_rows(lapply(levels, function(q) {
  unique_solution <- TRUE
  fit <- withCallingHandlers(quantreg::rq.fit.br(x, wages$lwage, tau = q),
    warning = function(w) { unique_solution <<- FALSE; invokeRestart("muffleWarning") })
  data.frame(q, unique_solution, objective = sum(fit$residuals * (q - (fit$residuals < 0))), t(fit$coefficients))
}), "quantreg")
save_rows(lapply(c(0.1, 0.5, 0.75), function(q) {
  fit <- conquer::conquer(x[, -1], wages$lwage, tau = q, kernel = "Gaussian", h = 0.15, tol = 1e-11, iteMax = 100000)
  data.frame(q, bandwidth = 0.15, t(setNames(fit$coeff, colnames(x))))
}), "conquer")

# Jackknife weights as a quadratic programme. poly() spans the raw powers that the test uses.
sides <- c("1", "educ", "educ + exper", "educ + poly(exper, 2) + female", "tenure + female",
           "educ + poly(exper, 6)", "educ + poly(exper, 6) + poly(tenure, 6) + female")
errors <- sapply(sides, function(side) {
  fit <- lm(as.formula(paste("lwage ~", side)), wages)
  residuals(fit) / (1 - hatvalues(fit))
})
count <- length(sides)
found <- quadprog::solve.QP(2 * crossprod(errors), rep(0, count), cbind(1, diag(count)), c(1, rep(0, count)), meq = 1)
save_rows(list(data.frame(side = sides, cv = colSums(errors^2), weight = found$solution, criterion = found$value)), "quadprog")
