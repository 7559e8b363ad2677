# edgeR's quasi-likelihood test and voom with sample weights, on the studies in a folder.
# Called by gene_lists.py as: Rscript gene_lists.R FOLDER METHOD...
suppressMessages(library(edgeR))
arguments <- commandArgs(trailingOnly = TRUE)

with_edger <- function(counts, design) {
  fit <- glmQLFit(estimateDisp(counts, design), design)
  glmQLFTest(fit, coef = ncol(design))$table[, c("logFC", "PValue")]
}

with_voom <- function(counts, design) {
  fit <- eBayes(lmFit(voomWithQualityWeights(counts, design), design))
  cbind(fit$coefficients[, ncol(design)], fit$p.value[, ncol(design)])
}

for (sheet in list.files(arguments[1], "\\.csv$", full.names = TRUE)) {
  samples <- read.csv(sheet)
  stem <- sub("\\.csv$", "", sheet)
  values <- readBin(paste0(stem, ".counts"), "double", file.size(paste0(stem, ".counts")) / 8)
  has_batches <- length(unique(samples$batch)) > 1
  design <- model.matrix(if (has_batches) ~ factor(batch) + arm else ~ arm, samples)
  for (method in arguments[-1]) {
    started <- Sys.time()
    counts <- DGEList(matrix(values, ncol = nrow(samples)))
    kept <- filterByExpr(counts, group = samples$arm)
    filtered <- calcNormFactors(counts[kept, , keep.lib.sizes = FALSE])
    result <- matrix(NaN, nrow(counts), 2)
    result[kept, ] <- as.matrix((if (method == "edgeR") with_edger else with_voom)(filtered, design))
    seconds <- as.numeric(Sys.time() - started, units = "secs")
    writeBin(c(seconds, result), paste0(stem, ".", method))
  }
}
