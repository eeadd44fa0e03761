# Times one R peer. Usage: Rscript peers.R TASK FOLDER
# Reads data.csv and candidates.csv from FOLDER; writes the seconds, then the answers, to result.txt.
arguments <- commandArgs(trailingOnly = TRUE)
in_folder <- function(name) file.path(arguments[2], name)
if (!requireNamespace(arguments[1], quietly = TRUE)) quit(status = 3)
data <- read.csv(in_folder("data.csv"))
candidates <- read.csv(in_folder("candidates.csv"))
options(na.action = "na.fail")
if (arguments[1] %in% c("survival", "AER", "pscl", "betareg", "lme4")) suppressMessages(library(arguments[1], character.only = TRUE))
designs <- lapply(candidates$formula, function(text) model.matrix(as.formula(text), data))

geepack_loop <- function() {
  unlist(lapply(seq_along(designs), function(s) {
    lapply(unique(data$subject[data$sampled == 1]), function(subject) {
      others <- data$subject != subject
      fit <- geepack::geese.fit(designs[[s]][others, , drop = FALSE], data$status[others], data$subject[others],
                                family = binomial(), corstr = candidates$cov_struct[s])
      plogis(designs[[s]][!others, , drop = FALSE] %*% fit$beta)
    })
  }))
}

quantreg_loop <- function() {
  unlist(lapply(designs, function(x) {
    vapply(seq_len(nrow(x)), function(i) {
      fit <- quantreg::rq.fit.br(x[-i, , drop = FALSE], data$lwage[-i], tau = 0.5)
      sum(x[i, ] * fit$coefficients)
    }, numeric(1))
  }))
}

spatialreg_loop <- function() {
  vapply(seq_along(designs), function(s) {
    spatialreg::lagsarlm(as.formula(candidates$formula[s]), data, lists[[candidates$w[s]]], method = "LU",
                         interval = c(-0.99, 0.99))$rho
  }, numeric(1))
}

MuMIn_loop <- function() {
  full <- glm(as.formula(tail(candidates$formula, 1)), binomial, data)
  coef(MuMIn::model.avg(suppressMessages(MuMIn::dredge(full, rank = "AIC"))), full = TRUE)[colnames(model.matrix(full))]
}

survival_loop <- function() {
  coef(tail(lapply(candidates$formula, function(text) coxph(as.formula(text), data)), 1)[[1]])
}

# Each call is text. It fits the rows of its own sample, and gives their log likelihood, or NaN if it fails.
calls_loop <- function() {
  samples <- split(data, data$sample)
  mapply(function(text, sample) {
    d <- samples[[as.character(sample)]]
    found <- tryCatch(c(logLik(eval(str2lang(text))))[1], error = function(e) NaN)
    if (is.na(found)) NaN else found
  }, candidates$call, candidates$sample)
}
if (!is.null(candidates$call)) arguments[1] <- "calls"

if (arguments[1] %in% c("MuMIn", "survival", "calls")) invisible(suppressWarnings(get(paste0(arguments[1], "_loop"))()))  # a first call compiles
if (arguments[1] == "spatialreg") {
  lists <- sapply(unique(candidates$w), simplify = FALSE, function(name) {
    spdep::mat2listw(unname(as.matrix(read.csv(in_folder(paste0(name, ".csv"))))), style = "W")
  })
}
loop <- get(paste0(arguments[1], "_loop"))
seconds <- system.time(answers <- suppressWarnings(loop()))[["elapsed"]]
writeLines(format(c(seconds, answers), digits = 15), in_folder("result.txt"))
